package api

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
)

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
		{"discover_token", s.DiscoverToken, web || command},
		{"discover_proxy", s.DiscoverProxy, web || command},
		{"cert_file", s.CertFile != "", web || command},
		{"key_file", s.KeyFile != "", web},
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
	}{
		{"token", s.TokenFile, s.Token}, {"access_key", s.AccessKeyFile, s.AccessKey}, {"secret_key", s.SecretKeyFile, s.SecretKey},
		{"ca", s.CAFile, ""}, {"cert", s.CertFile, ""}, {"key", s.KeyFile, ""},
	} {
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
	if err := s.checkGridCredentials(); err != nil {
		return err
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

func (s Storage) checkGridCredentials() error {
	hasToken := s.Token != "" || s.TokenFile != ""
	hasCertificate := s.CertFile != "" || s.DiscoverProxy
	scheme, _, _ := strings.Cut(strings.ToLower(s.URL), ":")
	unencrypted := scheme == "http" || scheme == "dav"
	switch {
	case s.DiscoverToken && hasToken:
		return errors.New("give only one of token, token_file and discover_token")
	case s.DiscoverProxy && s.CertFile != "":
		return errors.New("give cert_file or discover_proxy, not both")
	case s.KeyFile != "" && s.CertFile == "":
		return errors.New("key_file needs the cert_file that it belongs to")
	case hasCertificate && unencrypted:
		return errors.New("a client certificate needs TLS: start the url with https:// or davs://")
	case s.DiscoverToken && unencrypted:
		return errors.New("a discovered token is never sent unencrypted: start the url with https:// or davs://")
	}
	return nil
}

func (s Storage) checkS3() error {
	if !isServerURL(s.Endpoint) {
		return errors.New("endpoint must be the address of the S3 service, such as https://s3.example.org")
	}
	hasAccessKey := s.AccessKey != "" || s.AccessKeyFile != ""
	hasSecretKey := s.SecretKey != "" || s.SecretKeyFile != ""
	if hasAccessKey != hasSecretKey {
		return errors.New("give both access_key and secret_key, or neither for a public bucket")
	}
	return nil
}

// isServerURL is true of an http or https URL that names a host and nothing more.
func isServerURL(text string) bool {
	u, err := url.Parse(text)
	if err != nil {
		return false
	}
	if u.Scheme != "http" && u.Scheme != "https" {
		return false
	}
	return u.Host != "" && u.User == nil && strings.Trim(u.RequestURI(), "/") == ""
}

func (s Storage) checkCommands(scheme string) error {
	for _, name := range slices.Sorted(maps.Keys(s.Env)) {
		if !variablePattern.MatchString(name) {
			return errors.New("env: a variable's name may hold only letters, digits and _")
		}
	}
	c := s.Commands
	if c == nil && (scheme == "root" || scheme == "roots") {
		return nil
	}
	if c == nil || len(c.Read) == 0 {
		return fmt.Errorf("%s:// is not built in: give commands, with at least read", scheme)
	}
	canStore := len(c.Write) > 0 && len(c.Rename) > 0 && len(c.Delete) > 0
	switch {
	case s.Outputs && !canStore:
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
