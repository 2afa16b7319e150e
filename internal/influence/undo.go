package influence

type savedBlock struct {
	block   uint32
	savedAt uint16
	seeded  uint64
	nodes   [blockParts]node
}

// log keeps a block as it is now, unless it has been kept since the last Save.
func (s *Set) log(block uint32) {
	if int(s.savedAt[block]) != len(s.marks) {
		s.saveBlock(block)
	}
}

func (s *Set) saveBlock(block uint32) {
	var saved *savedBlock
	if last := len(s.spare) - 1; last >= 0 {
		saved = s.spare[last]
		s.spare = s.spare[:last]
	} else {
		saved = new(savedBlock)
	}
	saved.block = block
	saved.savedAt = s.savedAt[block]
	saved.seeded = s.seeded[block]
	copy(saved.nodes[:], s.nodes[block*blockParts:])
	s.undo = append(s.undo, saved)
	s.savedAt[block] = uint16(len(s.marks))
}

// Save remembers the set.
func (s *Set) Save() { s.marks = append(s.marks, len(s.undo)) }

// Restore goes back to the set last saved.
func (s *Set) Restore() {
	mark := s.marks[len(s.marks)-1]
	for _, saved := range s.undo[mark:] {
		copy(s.nodes[saved.block*blockParts:], saved.nodes[:])
		s.seeded[saved.block] = saved.seeded
		s.savedAt[saved.block] = saved.savedAt
	}
	s.spare = append(s.spare, s.undo[mark:]...)
	s.undo = s.undo[:mark]
	s.marks = s.marks[:len(s.marks)-1]
}
