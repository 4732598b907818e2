// Package screen fits text and progress bars to the columns of a terminal.
package screen

import "github.com/rivo/uniseg"

// Width counts the columns that a text without control characters takes.
func Width(text string) int {
	for i := range len(text) {
		if text[i] > '~' {
			return uniseg.StringWidth(text)
		}
	}
	return len(text)
}

const ellipsis = "..."

// Shorten returns a text of at most so many columns, which ends in three dots if it was cut and has room for them.
func Shorten(text string, columns int) string {
	start := prefix(text, columns)
	if start == text || columns <= len(ellipsis) {
		return start
	}
	return prefix(start, columns-len(ellipsis)) + ellipsis
}

// prefix returns the whole characters that fit.
func prefix(text string, columns int) string {
	rest := text
	state := -1
	for rest != "" {
		_, after, width, next := uniseg.FirstGraphemeClusterInString(rest, state)
		columns -= width
		if columns < 0 {
			break
		}
		rest = after
		state = next
	}
	return text[:len(text)-len(rest)]
}
