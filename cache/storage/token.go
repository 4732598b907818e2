package storage

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/bearer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// clockSkew is how far a server's clock may be ahead of this node's.
const clockSkew = 5 * time.Minute

// errTokenRefused is a refusal that a renewed token may not meet.
var errTokenRefused = errors.New("the token was refused")

// token is an entry's token, as it was at one moment.
type token struct {
	value string
	// file is where it was read, and may be renewed. It is empty for a token that cannot change.
	file string
}

// readToken reads an entry's token afresh. Its value is empty if the entry has none.
func readToken(config api.Storage) (token, error) {
	if config.DiscoverToken {
		found, err := bearer.Discover()
		return token{found.Value, found.File}, textOnly(err)
	}
	value, err := secret(config.Token, config.TokenFile)
	return token{value, config.TokenFile}, err
}

// expiry returns the end of a token that is a JWT and states one.
func (t token) expiry() (end time.Time, known bool) {
	parts := strings.Split(t.value, ".")
	if len(parts) != 3 {
		return time.Time{}, false
	}
	payload, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(parts[1], "="))
	var claims struct {
		Exp float64 `json:"exp"`
	}
	if err != nil || json.Unmarshal(payload, &claims) != nil || claims.Exp <= 0 {
		return time.Time{}, false
	}
	return time.Unix(int64(claims.Exp), 0), true
}

// denied sorts a server's denial of access. XRootD answers an expired token just as one that
// lacks a right, so the denial lasts only if the token cannot be renewed or is known to be current.
func (t token) denied(said string) error {
	if end, known := t.expiry(); known && time.Until(end) > clockSkew {
		return fmt.Errorf("%w (%s)", ErrDenied, said)
	}
	return t.refused(said)
}

// refused sorts a server's refusal of the token itself.
func (t token) refused(said string) error {
	end, known := t.expiry()
	expired := known && time.Now().After(end)
	stamp := end.UTC().Format(time.RFC3339)
	switch {
	case t.file == "" && expired:
		return fmt.Errorf("%w: the token expired at %s (%s)", ErrDenied, stamp, said)
	case t.file == "":
		return fmt.Errorf("%w (%s)", ErrDenied, said)
	case expired:
		return fmt.Errorf("%w: it expired at %s, so renew %s (%s)", errTokenRefused, stamp, t.file, said)
	}
	return fmt.Errorf("%w, and may have expired (%s)", errTokenRefused, said)
}
