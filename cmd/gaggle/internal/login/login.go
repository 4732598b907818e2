package login

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/bearer"
	"github.com/gaggle-sched/gaggle/internal/openid"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Options say how to log in.
type Options struct {
	Address string
	// CA is the fingerprint that the admin handed out, if any.
	CA string
	// TokenFile is the value of --token. Such a file can only vouch for the pool.
	TokenFile string
	// Issuer is a name or URL. It is needed only if the pool has several.
	Issuer string
	// ClientID and Scopes, if set, replace the usual ones.
	ClientID string
	Scopes   []string
	// Bearer has the commands use the token that WLCG discovery finds, in place of a device flow.
	Bearer bool
	// Confirm asks the user a question. It is nil if nobody is there to answer.
	Confirm   func(question string) (bool, error)
	Say, Warn func(string)
}

// In logs in to a pool, and returns what it makes of the user. A login that fails leaves the earlier one in place.
func In(ctx context.Context, options Options) (api.Grant, error) {
	path, err := Path()
	if err != nil {
		return api.Grant{}, err
	}
	address, err := parseAddress(options.Address)
	if err != nil {
		return api.Grant{}, err
	}
	l := &Login{Format: fileFormat, Replicas: []string{address}, path: path}
	if l.CA, err = trust(ctx, address, options); err != nil {
		return api.Grant{}, err
	}
	issuers, err := l.askIssuers(ctx, options.Issuer)
	if err != nil {
		return api.Grant{}, err
	}
	if err := l.getTokens(ctx, issuers, options); err != nil {
		return api.Grant{}, err
	}
	grant, err := l.tryOut(ctx)
	if err != nil {
		return api.Grant{}, err
	}
	held, err := lock(ctx, path)
	if err != nil {
		return api.Grant{}, err
	}
	defer held.Close()
	if err := l.save(); err != nil {
		return api.Grant{}, err
	}
	l.sayWhatCommandsUse(options)
	return grant, nil
}

// askIssuers returns the pool's issuers, or only the one that is named. It also notes the other replicas.
func (l *Login) askIssuers(ctx context.Context, named string) ([]api.Issuer, error) {
	queue := api.NewClient(l.pool())
	defer queue.Close()
	issuers, err := queue.LoginIssuers(ctx)
	if errors.Is(err, api.ErrWrongPool) {
		return nil, fmt.Errorf("the server at %s is not the pool with the fingerprint %s: check both with the pool's admin, and give the right one with --ca", l.Replicas[0], l.CA)
	}
	if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Status == http.StatusUnauthorized {
		return nil, errors.New("the queue is too old to log in to: ask its admin for a token file")
	}
	if err != nil {
		return nil, err
	}
	if len(issuers) == 0 {
		return nil, errors.New("the pool has no issuer to log in with: ask its admin for a token file, or to run `gaggle queue issuer add`")
	}
	if l.CA != "" {
		l.Replicas = l.pool().WithReplicas(queue.Replicas()).Replicas
	}
	if named == "" {
		return issuers, nil
	}
	for _, issuer := range issuers {
		if issuer.Name == named || openid.SameURL(issuer.URL, named) {
			return []api.Issuer{issuer}, nil
		}
	}
	return nil, fmt.Errorf("the pool has no issuer %q: it has %s", named, describe(issuers))
}

func describe(issuers []api.Issuer) string {
	var list []string
	for _, issuer := range issuers {
		list = append(list, fmt.Sprintf("%s (%s)", issuer.Name, issuer.URL))
	}
	return strings.Join(list, ", ")
}

func (l *Login) getTokens(ctx context.Context, issuers []api.Issuer, options Options) (err error) {
	if options.Bearer {
		for _, issuer := range issuers {
			l.Issuers = append(l.Issuers, issuer.URL)
		}
		return nil
	}
	if len(issuers) > 1 {
		return fmt.Errorf("the pool has several issuers, so choose one with --issuer: %s", describe(issuers))
	}
	if found, err := bearer.Discover(); err == nil {
		options.Say(fmt.Sprintf("This login does not use %s. One with --bearer does.", found))
	}
	l.Session, err = deviceFlow(ctx, issuers[0], options)
	return err
}

// tryOut shows the pool a token, so that a login which it would refuse is not kept.
func (l *Login) tryOut(ctx context.Context) (api.Grant, error) {
	queue := api.NewClient(l.pool())
	defer queue.Close()
	queue.AccessToken = l.discover
	if l.Session != nil {
		queue.AccessToken = func(context.Context, string) (string, error) { return l.Session.AccessToken, nil }
	}
	return queue.Whoami(ctx)
}

func (l *Login) sayWhatCommandsUse(options Options) {
	if l.Session != nil && l.Session.RefreshToken == "" {
		options.Warn("the issuer gave no refresh token, so this login ends at " + l.Session.Expires.Local().Format("15:04"))
	}
	if _, source, _ := Credentials(""); source == nil {
		options.Warn(fmt.Sprintf("a token file comes before this login, so commands still use that.\nTo use this login:  export GAGGLE_TOKEN_FILE=%q", l.path))
	}
}

// Out forgets the login, and has the issuer revoke it. It returns false if there was none.
func Out(ctx context.Context, warn func(string)) (bool, error) {
	path, err := Path()
	if err != nil {
		return false, err
	}
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	held, err := lock(ctx, path)
	if err != nil {
		return false, err
	}
	defer held.Close()
	l, loadErr := load(path)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	if loadErr != nil || l.Session == nil || l.Session.RefreshToken == "" {
		return true, nil
	}
	if err := l.Session.revoke(ctx); err != nil {
		warn(fmt.Sprintf("the login is gone from this machine, but the issuer %s did not revoke it: %v", l.Session.Issuer, err))
	}
	return true, nil
}
