package state

// requestLog remembers what the latest requests did, so that a client may safely send one again.
type requestLog struct {
	results map[string]Result
	// order lists the keys of results, oldest first.
	order []string
}

// remember adds a result, and forgets the oldest so that at most limit are left.
func (l *requestLog) remember(request string, result Result, limit int) {
	for len(l.order) >= limit {
		delete(l.results, l.order[0])
		l.order = l.order[1:]
	}
	l.results[request] = result
	l.order = append(l.order, request)
}
