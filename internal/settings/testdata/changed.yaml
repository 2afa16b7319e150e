# Every setting that a group or a store knows of, away from its default.
events_topic: in
follows_topic: graph
seeds_topic: out
dead_letter_topic: bad
shard_topic: shards
summaries_topic: sums
group: g
interval: 90s
lateness: 2m
retention: 36h
cutoff: 0.00001
format: mapped
action_by: url
origins: false
likes: true
keep_deleted: true
schema_registry: http://127.0.0.1:8081
mapping: {user: actor.id, action: object.id, time: "<at>"}
columns: [user=author, action=2]
time_format: ms
literal_ids: true
trust_times: true
follows_reversed: true
follows: follows.csv
infer_follows: true
panel_parts: 0
panel_salt: 7
costs: costs.csv
default_cost: 2.5
cost_per_follower: 0.05
half_life: 1d
queries:
  - {name: count, k: 5, solver: greedy, actions: ["climate*"], exclude: [ann], committed: []}
  - name: money
    budget: 12.5
    half_life: 0.5s
    priced_only: true
    committed: [жжжжжжжжжжжжжжжжжжж, xжжжжжжжжжжжжжжжжжжжжжжжж, жжжжжжжжжжжжжжжжжжжжжжжжж]
