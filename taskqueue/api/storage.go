package api

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// OutputsFolder is the folder of a storage entry that holds outputs, as
// OWNER/CID. No input's URL may pass through a folder of this name.
const OutputsFolder = "gaggle-outputs"

// MaxStorageEntries bounds a StorageList.
const MaxStorageEntries = 256

// StorageSecret is a credential. It prints and logs as a placeholder.
type StorageSecret string

const redacted = "[redacted]"

// Format implements fmt.Formatter.
func (StorageSecret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// LogValue implements slog.LogValuer.
func (StorageSecret) LogValue() slog.Value { return slog.StringValue(redacted) }

// Storage is a place that inputs are read from, and outputs perhaps written to.
// Its files are on the node that uses it, and secrets are read from them at each use.
type Storage struct {
	Name string `json:"name"`
	// URL is the prefix that it serves.
	URL string `json:"url"`
	// Sites can reach it. Empty means all.
	Sites []string `json:"sites,omitempty"`
	// Outputs says that those sites' outputs go here.
	Outputs bool `json:"outputs,omitempty"`

	// Token is a bearer token, or the session token of temporary S3 keys.
	Token     StorageSecret `json:"token,omitempty"`
	TokenFile string        `json:"token_file,omitempty"`
	// CAFile holds the certificates to trust besides the system's.
	CAFile string `json:"ca_file,omitempty"`
	// TrustedHosts (HOST or *.DOMAIN) get the token too when the server redirects to them.
	TrustedHosts []string `json:"trusted_hosts,omitempty"`

	// Endpoint is the http or https URL of an S3 service.
	Endpoint      string        `json:"endpoint,omitempty"`
	Region        string        `json:"region,omitempty"`
	AccessKey     StorageSecret `json:"access_key,omitempty"`
	AccessKeyFile string        `json:"access_key_file,omitempty"`
	SecretKey     StorageSecret `json:"secret_key,omitempty"`
	SecretKeyFile string        `json:"secret_key_file,omitempty"`

	// Commands serve any other scheme. Those for root:// may be left out.
	Commands *StorageCommands `json:"commands,omitempty"`
	// Env is added to the commands' environment.
	Env map[string]StorageSecret `json:"env,omitempty"`
}

// StorageCommands are argument lists, run with no shell. In them {url} and
// {path} stand for the file, and {to_url} and {to_path} for its new name.
type StorageCommands struct {
	Read   []string `json:"read"`            // prints the file
	Write  []string `json:"write,omitempty"` // stores standard input, making folders
	Rename []string `json:"rename,omitempty"`
	Delete []string `json:"delete,omitempty"`
	Exists []string `json:"exists,omitempty"` // succeeds if the file is there
	// NotFound and Denied are texts by which a failed command's standard error
	// shows that another try will not help.
	NotFound []string `json:"not_found,omitempty"`
	Denied   []string `json:"denied,omitempty"`
}

func (s Storage) String() string { return "storage " + s.Name }

// LogValue implements slog.LogValuer.
func (s Storage) LogValue() slog.Value { return slog.StringValue(s.Name) }

// Serves reports whether a URL lies under the entry's, and gives the rest of
// its path, decoded. It serves no URL that StorageList.SitesOfURL refuses.
func (s Storage) Serves(url string) (rest string, ok bool) {
	at, err := parseLocation(url)
	if err != nil {
		return "", false
	}
	return s.serves(at)
}

func (s Storage) serves(at location) (rest string, ok bool) {
	prefix, err := parseLocation(s.URL)
	n := len(prefix.segments)
	if err != nil || at.scheme != prefix.scheme || at.host != prefix.host ||
		len(at.segments) < n || !slices.Equal(at.segments[:n], prefix.segments) {
		return "", false
	}
	return strings.Join(at.segments[n:], "/"), true
}

// StorageList is a pool's storage besides the built-in store.
type StorageList []Storage

// LogValue implements slog.LogValuer.
func (l StorageList) LogValue() slog.Value { return slog.StringValue(fmt.Sprint([]Storage(l))) }

// ForSite returns the entries that a site can reach, with their secrets.
func (l StorageList) ForSite(site string) StorageList {
	var reached StorageList
	for _, s := range l {
		if len(s.Sites) == 0 || slices.Contains(s.Sites, site) {
			reached = append(reached, s)
		}
	}
	return reached
}

// OutputsOf names the entry that takes a site's outputs: the site's own, else
// the pool's, else "" for the built-in store.
func (l StorageList) OutputsOf(site string) string {
	name := ""
	for _, s := range l {
		if s.Outputs && slices.Contains(s.Sites, site) {
			return s.Name
		}
		if s.Outputs && len(s.Sites) == 0 {
			name = s.Name
		}
	}
	return name
}

// SitesOfURL returns the sites that may read a URL, sorted, or nil for all. It
// fails if none may. An HTTP or WebDAV URL under no entry is read anonymously.
func (l StorageList) SitesOfURL(url string) (sites []string, err error) {
	at, err := parseLocation(url)
	if err != nil {
		return nil, err
	}
	for _, s := range l {
		if _, ok := s.serves(at); ok {
			if len(s.Sites) == 0 {
				return nil, nil
			}
			sites = append(sites, s.Sites...)
		}
	}
	if sites == nil && !at.isWeb() {
		return nil, fmt.Errorf("%.300q is in none of the pool's storage: ask the operator to list its folder", url)
	}
	slices.Sort(sites)
	return slices.Compact(sites), nil
}

// SitesOfStore returns the sites that can reach an entry, or nil for all. The
// built-in store, "", is reached by all.
func (l StorageList) SitesOfStore(name string) (sites []string, ok bool) {
	for _, s := range l {
		if s.Name == name {
			return append([]string(nil), s.Sites...), true
		}
	}
	return nil, name == ""
}

// Redacted returns a copy that has a placeholder for each secret.
func (l StorageList) Redacted() StorageList {
	l = slices.Clone(l)
	for i := range l {
		s := &l[i]
		for _, secret := range []*StorageSecret{&s.Token, &s.AccessKey, &s.SecretKey} {
			if *secret != "" {
				*secret = redacted
			}
		}
		s.Env = maps.Clone(s.Env)
		for name := range s.Env {
			s.Env[name] = redacted
		}
	}
	return l
}

// Check refuses a list that cannot work or is ambiguous.
func (l StorageList) Check() error {
	if len(l) > MaxStorageEntries {
		return fmt.Errorf("there are more than %d storage entries", MaxStorageEntries)
	}
	for i, s := range l {
		if err := CheckName("storage entry", s.Name); err != nil {
			return err
		}
		if err := s.check(); err != nil {
			return fmt.Errorf("%v: %w", s, err)
		}
		for _, earlier := range l[:i] {
			if earlier.Name == s.Name {
				return fmt.Errorf("two storage entries are named %s: rename one", s.Name)
			}
			shared := len(s.Sites)+len(earlier.Sites) == 0 ||
				slices.ContainsFunc(s.Sites, func(site string) bool { return slices.Contains(earlier.Sites, site) })
			if s.Outputs && earlier.Outputs && shared {
				return fmt.Errorf("%v and %v both take the outputs of the same sites: set outputs on only one", earlier, s)
			}
		}
	}
	return nil
}

var (
	hostPattern     = regexp.MustCompile(`^(\*\.)?[A-Za-z0-9][A-Za-z0-9.:-]*$`)
	variablePattern = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)
	placeholder     = regexp.MustCompile(`\{[a-z_]+\}`)
)

func (s Storage) check() error {
	at, err := parseLocation(s.URL)
	if err != nil {
		return fmt.Errorf("url: %w", err)
	}
	if strings.ContainsAny(s.URL, "?#") {
		return errors.New("url is a prefix, and cannot hold ? or #")
	}
	for _, site := range s.Sites {
		if err := CheckName("site", site); err != nil {
			return err
		}
	}
	web := at.isWeb()
	s3 := at.scheme == "s3"
	file := at.scheme == "file"
	command := !web && !s3 && !file
	for _, key := range []struct {
		name         string
		set, applies bool
	}{
		{"token", s.Token != "" || s.TokenFile != "", !file},
		{"ca_file", s.CAFile != "", web || s3},
		{"trusted_hosts", len(s.TrustedHosts) > 0, web},
		{"endpoint", s.Endpoint != "", s3},
		{"region", s.Region != "", s3},
		{"access_key", s.AccessKey != "" || s.AccessKeyFile != "", s3},
		{"secret_key", s.SecretKey != "" || s.SecretKeyFile != "", s3},
		{"commands", s.Commands != nil, command},
		{"env", len(s.Env) > 0, command},
	} {
		if key.set && !key.applies {
			return fmt.Errorf("%s means nothing for %s:// storage: remove it", key.name, at.scheme)
		}
	}
	for _, c := range []struct {
		name, file string
		inline     StorageSecret
	}{{"token", s.TokenFile, s.Token}, {"access_key", s.AccessKeyFile, s.AccessKey}, {"secret_key", s.SecretKeyFile, s.SecretKey}, {"ca", s.CAFile, ""}} {
		switch {
		case c.inline != "" && c.file != "":
			return fmt.Errorf("give %s or %[1]s_file, not both", c.name)
		case c.file != "" && !path.IsAbs(c.file):
			return fmt.Errorf("%s_file must be an absolute path, since pilots read it on their own nodes", c.name)
		case c.inline == redacted:
			return fmt.Errorf("%s is a placeholder: put the secret in its place", c.name)
		case strings.ContainsFunc(string(c.inline), func(r rune) bool { return r <= ' ' || r > '~' }):
			return fmt.Errorf("%s holds a space or a character that is not ASCII: give the secret alone", c.name)
		}
	}
	for _, host := range s.TrustedHosts {
		if !hostPattern.MatchString(host) {
			return fmt.Errorf("trusted_hosts: %.80q is not HOST or *.DOMAIN", host)
		}
	}
	switch {
	case s3:
		return s.checkS3()
	case command:
		return s.checkCommands(at.scheme)
	}
	return nil
}

func (s Storage) checkS3() error {
	u, err := url.Parse(s.Endpoint)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || u.User != nil || strings.Trim(u.RequestURI(), "/") != "" {
		return errors.New("endpoint must be the address of the S3 service, such as https://s3.example.org")
	}
	if (s.AccessKey == "" && s.AccessKeyFile == "") != (s.SecretKey == "" && s.SecretKeyFile == "") {
		return errors.New("give both access_key and secret_key, or neither for a public bucket")
	}
	return nil
}

func (s Storage) checkCommands(scheme string) error {
	for _, name := range slices.Sorted(maps.Keys(s.Env)) {
		if !variablePattern.MatchString(name) {
			return errors.New("env: a variable's name may hold only letters, digits and _")
		}
	}
	c := s.Commands
	switch {
	case c == nil && (scheme == "root" || scheme == "roots"):
		return nil
	case c == nil || len(c.Read) == 0:
		return fmt.Errorf("%s:// is not built in: give commands, with at least read", scheme)
	case s.Outputs && (len(c.Write) == 0 || len(c.Rename) == 0 || len(c.Delete) == 0):
		return errors.New("to take outputs it needs the commands write, rename and delete")
	case slices.Contains(c.NotFound, "") || slices.Contains(c.Denied, ""):
		return errors.New("commands: an empty text in not_found or denied would match every failure")
	}
	for i, argv := range [][]string{c.Read, c.Write, c.Rename, c.Delete, c.Exists} {
		name := []string{"read", "write", "rename", "delete", "exists"}[i]
		if err := checkStorageCommand(argv, name == "rename"); err != nil {
			return fmt.Errorf("commands: %s %w", name, err)
		}
	}
	return nil
}

func checkStorageCommand(argv []string, renames bool) error {
	var from, to bool
	for i, arg := range argv {
		for _, name := range placeholder.FindAllString(arg, -1) {
			switch {
			case i == 0 || strings.ContainsAny(arg, " \t\n;|&<>`$'\"") || argv[i-1] == "-c":
				return fmt.Errorf("has %s in a program's name or a script: make it an argument of its own", name)
			case name == "{url}" || name == "{path}":
				from = true
			case renames && (name == "{to_url}" || name == "{to_path}"):
				to = true
			default:
				return fmt.Errorf("cannot use %s: use {url} or {path}", name)
			}
		}
	}
	switch {
	case len(argv) > 0 && !from:
		return errors.New("must name the file as {url} or {path}")
	case len(argv) > 0 && renames && !to:
		return errors.New("must give the new name as {to_url} or {to_path}")
	}
	return nil
}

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
