package source

import (
	"regexp"
	"strings"
)

var inertWord = regexp.MustCompile(`^[\w+./:,@%[:^ascii:]-]+$`)

// ShellInert says whether a shell would read text as one word, unchanged.
func ShellInert(text string) bool { return inertWord.MatchString(text) }

// ShellQuote spells text as one word for sh.
func ShellQuote(text string) string {
	if ShellInert(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
