package taskqueue

import (
	"crypto/rand"
	"net/http"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// Pilots accept no connection from outside their site. So a question about a
// running task's log travels with the answer to its master's sync, and the
// pilot brings the text in a request of its own.
const (
	// tailTimeout is longer than a pilot's own wait for something new to be printed.
	tailTimeout = 8 * time.Second
	// maxTailBytes leaves room around a log's head and tail.
	maxTailBytes = 2 << 20
)

func (s *server) tail(c *call) error {
	selection, err := c.selection()
	if err != nil {
		return err
	}
	var id api.TaskID
	if err := id.UnmarshalText([]byte(selection.String())); err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	values := c.request.URL.Query()
	offset, err := number("offset", values.Get("offset"))
	if err != nil {
		return err
	}
	question := api.Tail{Ticket: rand.Text(), Stderr: values.Get("stderr") == "true", Offset: offset}
	answers := make(chan api.LogPart, 1)
	s.tails.Store(question.Ticket, answers)
	defer s.tails.Delete(question.Ticket)

	attempts := make(chan int, 1)
	if _, err := c.scheduler.ask(c.ctx, &pilotCall{do: func(l *state.Leader) { attempts <- l.Tail(id, question) }}); err != nil {
		return err
	}
	part := api.LogPart{Attempt: <-attempts, Data: []byte{}, Next: offset}
	if part.Attempt == 0 {
		return reply(c, part)
	}
	ticker := time.NewTicker(state.TickEvery)
	defer ticker.Stop()
	deadline := time.Now().Add(tailTimeout)
	for {
		select {
		case answer := <-answers:
			part.Data = append(part.Data, answer.Data...)
			part.Next = answer.Next
			part.WaitsFor = answer.WaitsFor
			return reply(c, part)
		case <-ticker.C:
			// The task may have ended before the question reached it.
			if !s.isRunning(selection) || time.Now().After(deadline) {
				return reply(c, part)
			}
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
}

func (s *server) isRunning(task api.Selection) (running bool) {
	s.machine.read(func(st *state.State) {
		page, err := st.Tasks(api.TaskQuery{Selection: task, State: api.TaskRunning})
		running = err == nil && len(page.Tasks) > 0
	})
	return running
}

func (s *server) answerTail(c *call) error {
	answer, err := parsePilot[api.TailAnswer](c, maxTailBytes)
	if err != nil {
		return err
	}
	answers, wanted := s.tails.LoadAndDelete(answer.Ticket)
	if wanted {
		answers.(chan api.LogPart) <- answer.Log
	}
	return replyPilot(c, &wanted)
}
