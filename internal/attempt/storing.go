package attempt

// storingPerCore is how many tasks for each core may store their outputs without occupying a slot.
const storingPerCore = 2

// Storing counts a pilot's tasks that have freed their slots and are still storing
// their outputs. Its limit keeps outputs from piling up on the disk when storage is slow.
type Storing struct{ count, limit int }

// NewStoring returns the count for a pilot with so many cores.
func NewStoring(cpus int) Storing { return Storing{limit: storingPerCore * cpus} }

// HasRoom says whether storage keeps up, so that Enter would succeed.
func (s *Storing) HasRoom() bool { return s.count < s.limit }

// Enter says whether a task may free its slot while it stores. If so, it must call Leave afterwards.
func (s *Storing) Enter() bool {
	if !s.HasRoom() {
		return false
	}
	s.count++
	return true
}

// Leave notes that a task which entered has ended.
func (s *Storing) Leave() { s.count-- }
