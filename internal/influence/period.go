package influence

import "github.com/seedstream/seedstream/credit"

// Period is the parts that were made after some time, weighed among themselves. It needs far
// less memory than a Graph with a View would, and belongs to one goroutine.
type Period struct {
	// Share is how many of the graph's parts it has.
	Share float64

	graph   *Graph
	within  []bool
	counted []uint32  // by user
	covered []float32 // for Influence
}

// NewPeriod returns an empty period. One serves for many, since each new one would add to a solve's peak memory.
func (g *Graph) NewPeriod() *Period {
	return &Period{
		graph: g, within: make([]bool, g.Len()), counted: make([]uint32, len(g.Snapshot.Users)), covered: make([]float32, g.Len()),
	}
}

// StartAfter makes it the period after a time.
func (p *Period) StartAfter(cut credit.Time) {
	g := p.graph
	clear(p.counted)
	parts := 0
	for part, made := range g.Times {
		p.within[part] = made > cut
		if made > cut {
			p.counted[g.user[part]]++
			parts++
		}
	}
	p.Share = float64(parts) / float64(max(1, g.Len()))
}

// Influence returns how much of the period the users account for.
func (p *Period) Influence(users []int) (influence float64) {
	g, covered := p.graph, p.covered
	clear(covered)
	for _, user := range users {
		for _, part := range g.PartsOf(user) {
			covered[part] = 1
		}
	}
	for part, share := range covered {
		if share == 0 {
			parents, credits := g.Parents(part)
			for i, parent := range parents {
				share += float32(credits[i]) * covered[parent]
			}
			covered[part] = share
		}
		if user := g.User(part); share > 0 && p.within[part] {
			influence += float64(share) * g.Stands(user) / float64(p.counted[user])
		}
	}
	return influence
}
