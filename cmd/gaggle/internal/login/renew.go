package login

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// renewalPause is the least time between a renewal that did not help and the next.
const renewalPause = 3 * time.Second

// renewer gives one command its access tokens. An issuer may accept each refresh token
// only once, and end the login if it sees one again. So the commands renew one at a
// time, and each first reads what the one before has saved.
type renewer struct {
	mu    sync.Mutex
	login *Login
	// lastTry is when the last renewal ended, and failure is its error.
	lastTry time.Time
	failure error
}

// issuerAway is a failure to renew that may pass.
type issuerAway struct{ error }

func (issuerAway) Is(kind error) bool { return kind == api.ErrUnreachable }

func (r *renewer) accessToken(ctx context.Context, refused string) (string, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.isCurrent(refused) {
		return r.login.Session.AccessToken, nil
	}
	didNotHelp := r.failure != nil || refused != ""
	if !didNotHelp || time.Since(r.lastTry) >= renewalPause {
		r.failure = r.renew(ctx, refused)
		r.lastTry = time.Now()
	}
	s := r.login.Session
	stillServes := s.AccessToken != refused && time.Now().Before(s.Expires)
	if r.failure == nil || stillServes {
		return s.AccessToken, nil
	}
	return "", r.failure
}

func (r *renewer) isCurrent(refused string) bool {
	s := r.login.Session
	return s.AccessToken != refused && time.Now().Before(s.RenewAt)
}

func (r *renewer) renew(ctx context.Context, refused string) error {
	held, err := lock(ctx, r.login.path)
	if err != nil {
		return err
	}
	defer held.Close()
	if err := r.reload(); err != nil {
		return err
	}
	if r.isCurrent(refused) {
		return nil
	}
	s := r.login.Session
	if s.RefreshToken == "" {
		return r.ended("the issuer gave no refresh token")
	}
	// The request spends the refresh token, so neither a full disk nor an interrupt may lose its answer.
	if err := r.login.save(); err != nil {
		return err
	}
	err = s.refresh(context.WithoutCancel(ctx))
	if err != nil && errorCode(err) == "" {
		return issuerAway{fmt.Errorf("your access token needs renewing: %w", s.explain(err))}
	}
	if err != nil {
		return r.ended(s.explain(err).Error())
	}
	return r.login.save()
}

// reload takes the session from the file, unless that is no longer for this command's pool.
func (r *renewer) reload() error {
	saved, err := load(r.login.path)
	if errors.Is(err, fs.ErrNotExist) {
		return r.ended("you have logged out")
	}
	if err != nil {
		return err
	}
	samePool := saved.CA == r.login.CA && saved.Replicas[0] == r.login.Replicas[0]
	if !samePool || saved.Session == nil {
		return r.ended("another has replaced it")
	}
	r.login = saved
	return nil
}

func (r *renewer) ended(cause string) error {
	return refusal("your login has ended: %s. Your jobs go on; run `gaggle login %s`", cause, r.login.Replicas[0])
}

// refusal ends a command as if the queue had refused its token.
func refusal(format string, args ...any) error {
	return &api.Error{Status: http.StatusUnauthorized, Message: fmt.Sprintf(format, args...)}
}
