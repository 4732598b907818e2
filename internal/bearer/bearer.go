// Package bearer finds a user's token as WLCG Bearer Token Discovery says, which is
// where htgettoken, oidc-agent's helpers and HTCondor leave one.
package bearer

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
)

// These are the environment variables that hold a token or name its file.
const (
	ValueVariable = "BEARER_TOKEN"
	FileVariable  = "BEARER_TOKEN_FILE"
)

const maxBytes = 64 << 10

// ErrNone says that no place holds a token.
var ErrNone = errors.New("no bearer token was found")

// syntax is b64token of RFC 6750, section 2.1.
var syntax = regexp.MustCompile(`^[A-Za-z0-9._~+/-]+=*$`)

// Token is a token that was found. Printing it shows only where.
type Token struct {
	Value string
	// File is the file that held the token. It is empty if BEARER_TOKEN did.
	File string
}

func (t Token) String() string {
	if t.File == "" {
		return "the token in $" + ValueVariable
	}
	return "the token in " + t.File
}

// Discover returns the first token among $BEARER_TOKEN, the file $BEARER_TOKEN_FILE, and the
// file bt_u<euid> in $XDG_RUNTIME_DIR and in /tmp. It passes over a place that is absent or
// empty, and stops with an error at one that is unreadable or malformed. It reads afresh at
// each call, so it sees a token that was renewed. No error holds a token.
func Discover() (Token, error) { return discover("/tmp") }

func discover(sharedFolder string) (Token, error) {
	token, err := parse(os.Getenv(ValueVariable), "")
	if err != nil || token.Value != "" {
		return token, err
	}
	tried := []string{"$" + ValueVariable}
	for _, place := range places(sharedFolder) {
		text, err := place.read()
		if err != nil {
			return Token{}, err
		}
		token, err := parse(text, place.path)
		if err != nil || token.Value != "" {
			return token, err
		}
		tried = append(tried, place.path)
	}
	return Token{}, fmt.Errorf("%w in %s", ErrNone, strings.Join(tried, ", "))
}

// place is a file that may hold a token.
type place struct {
	path string
	// guessed says that the user did not name the file, so someone else may have put it there.
	guessed bool
}

func places(sharedFolder string) []place {
	var list []place
	if path := os.Getenv(FileVariable); path != "" {
		list = append(list, place{path: path})
	}
	name := "bt_u" + strconv.Itoa(os.Geteuid())
	if folder := os.Getenv("XDG_RUNTIME_DIR"); folder != "" {
		list = append(list, place{path: filepath.Join(folder, name), guessed: true})
	}
	return append(list, place{path: filepath.Join(sharedFolder, name), guessed: true})
}

// read returns the file's text, which is empty if there is no such file.
func (p place) read() (string, error) {
	open := os.Open
	if p.guessed {
		open = OpenOwn
	}
	file, err := open(p.path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	if err != nil {
		return "", fmt.Errorf("reading a bearer token: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxBytes+1))
	if err != nil {
		return "", fmt.Errorf("reading a bearer token: %w", err)
	}
	if len(data) > maxBytes {
		return "", fmt.Errorf("%s is larger than %d KiB, so it is not a bearer token", p.path, maxBytes>>10)
	}
	return string(data), nil
}

// OpenOwn opens a credential that lies under a well-known name, in a folder such as /tmp
// where anyone could have made it. It refuses all but a plain file of this user's.
func OpenOwn(path string) (*os.File, error) {
	// Without O_NONBLOCK, a named pipe would keep this call from returning.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err != nil {
		file.Close()
		return nil, err
	}
	owner := int(info.Sys().(*syscall.Stat_t).Uid)
	if !info.Mode().IsRegular() || owner != os.Geteuid() {
		file.Close()
		return nil, fmt.Errorf("%s is not a plain file that you own, so it is not used: remove it, or name your own file", path)
	}
	return file, nil
}

func parse(text, file string) (Token, error) {
	text = strings.TrimPrefix(text, "\ufeff")
	token := Token{Value: strings.Trim(text, " \f\n\r\t\v"), File: file}
	if token.Value != "" && !syntax.MatchString(token.Value) {
		return Token{}, fmt.Errorf("%s is malformed: it must be one word of letters, digits and -._~+/=", token)
	}
	return token, nil
}
