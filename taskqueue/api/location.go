package api

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"unicode"
)

// location is a URL in the form in which prefixes are compared.
type location struct {
	scheme, host string
	segments     []string // decoded
}

func (at location) isWeb() bool { return at.scheme == "http" || at.scheme == "https" }

var (
	schemeAliases = map[string]string{"dav": "http", "davs": "https"}
	defaultPorts  = map[string]string{"http": ":80", "https": ":443", "root": ":1094", "roots": ":1094"}
)

// parseLocation refuses any URL whose path a server could take for another.
// Its errors leave out the URL's password and query, which may be secrets.
func parseLocation(text string) (location, error) {
	const maxLength = 8192
	if len(text) > maxLength {
		return location{}, fmt.Errorf("a URL is longer than %d bytes", maxLength)
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme == "" || u.Opaque != "" {
		return location{}, errors.New("not a URL: write SCHEME://HOST/PATH or file:///PATH, with %25 for a percent sign")
	}
	refuse := func(why string) (location, error) {
		return location{}, fmt.Errorf("%.300q %s", u.Scheme+"://"+u.Host+u.Path, why)
	}
	at := location{scheme: u.Scheme}
	if alias, ok := schemeAliases[at.scheme]; ok {
		at.scheme = alias
	}
	at.host = strings.TrimSuffix(strings.ToLower(u.Host), defaultPorts[at.scheme])
	if at.scheme == "file" && at.host == "localhost" {
		at.host = ""
	}
	switch {
	case u.User != nil:
		return refuse("comes with a user name or password: credentials belong in the operator's storage settings")
	case at.scheme == "file" && (at.host != "" || u.Path == ""):
		return refuse("is not an absolute path: write file:///PATH, with three slashes")
	case at.scheme != "file" && at.host == "":
		return refuse("has no host")
	case !at.isWeb() && strings.ContainsAny(text, "?#"):
		return refuse("is followed by ? or #: in a file's name, write %3F or %23")
	case strings.ContainsFunc(u.Path, unicode.IsControl):
		return refuse("holds a control character")
	}
	// Some servers decode twice, take \ for /, ignore case, or drop what follows a semicolon.
	twice := percentEscape.ReplaceAllStringFunc(u.Path, func(escape string) string {
		decoded, _ := url.PathUnescape(escape)
		return decoded
	})
	for _, part := range strings.FieldsFunc(twice, func(r rune) bool { return r == '/' || r == '\\' }) {
		part, _, _ = strings.Cut(part, ";")
		if part == "." || part == ".." {
			return refuse("holds . or .. as a folder: write the path without them")
		}
		if strings.EqualFold(strings.TrimRight(part, ". "), OutputsFolder) {
			return refuse("is in " + OutputsFolder + ", which is kept for outputs: fetch those with gaggle get")
		}
	}
	for _, raw := range strings.Split(strings.TrimSuffix(u.EscapedPath(), "/"), "/")[1:] {
		// Doubled slashes count only in a web server's paths and in S3's keys.
		if segment, _ := url.PathUnescape(raw); segment != "" || at.isWeb() || at.scheme == "s3" {
			at.segments = append(at.segments, segment)
		}
	}
	return at, nil
}

var percentEscape = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
