follows: follows.csv
retention: 0
cutoff: 0
budget: 3
