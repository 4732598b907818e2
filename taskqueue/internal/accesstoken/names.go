package accesstoken

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// The two parts of a name, with a number and the @, fit the 64 characters of api.CheckName.
// Released pilots hold a file's owner to that rule, so no other character can mark an identity.
const (
	maxIssuerName = 32
	maxUserName   = 64
)

var (
	issuerNamePattern = regexp.MustCompile(fmt.Sprintf(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,%d}$`, maxIssuerName-1))
	otherCharacters   = regexp.MustCompile(`[^a-z0-9_.-]+`)
)

// CheckIssuerName refuses what cannot follow the @ in a user's name.
func CheckIssuerName(name string) error {
	if !issuerNamePattern.MatchString(name) {
		return fmt.Errorf("%.80q cannot name an issuer: use up to %d letters, digits and _ . -, and start with a letter or digit", name, maxIssuerName)
	}
	return nil
}

// IssuerName makes a name that is not taken from the host of an issuer's URL.
func IssuerName(issuerURL string, taken func(string) bool) string {
	host := ""
	if parsed, err := url.Parse(issuerURL); err == nil {
		host = parsed.Hostname()
	}
	return freeName(cmp.Or(simplify(host), "issuer"), "", maxIssuerName, taken)
}

// UserName makes a name that is not taken for the token's bearer, such as ann@cms or ann-2@cms.
// It only reads well. The log's table of identities is what keeps two bearers apart.
func (t *Token) UserName(issuerName string, taken func(string) bool) string {
	mailbox, _, _ := strings.Cut(t.Username, "@")
	stem := cmp.Or(simplify(mailbox), simplify(t.Subject), "user")
	return freeName(stem, "@"+issuerName, maxUserName, taken)
}

// simplify leaves of a text what can be typed in a shell and be a folder's name.
func simplify(text string) string {
	withoutAccents := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Mn, r) {
			return -1
		}
		return r
	}, norm.NFKD.String(text))
	return strings.Trim(otherCharacters.ReplaceAllString(strings.ToLower(withoutAccents), "-"), "_.-")
}

func freeName(stem, suffix string, maxLength int, taken func(string) bool) string {
	end := suffix
	for n := 2; ; n++ {
		name := stem[:min(len(stem), maxLength-len(end))] + end
		if !taken(name) {
			return name
		}
		end = fmt.Sprintf("-%d%s", n, suffix)
	}
}
