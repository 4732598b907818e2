// Package spelling finds the known word that a misspelt one was meant to be.
package spelling

import "strings"

// maxWordBytes bounds the work on a long word. Its rest is not compared.
const maxWordBytes = 64

func fold(word string) string { return strings.ToLower(word[:min(len(word), maxWordBytes)]) }

// Nearest returns the known word that is most like word, and how many edits apart they are.
// It ignores letter case, and the earlier word wins a tie.
func Nearest(word string, known []string) (best string, edits int) {
	word = fold(word)
	for _, candidate := range known {
		distance := Distance(word, strings.ToLower(candidate))
		if best == "" || distance < edits {
			best = candidate
			edits = distance
		}
	}
	return best, edits
}

// Suggest returns the known word that word was probably meant to be, or "" if none is near.
// The start or the end of a known word counts as one edit from it, as in time for walltime.
func Suggest(word string, known []string) string {
	best, edits := Nearest(word, known)
	word = fold(word)
	if edits > 1 && len(word) > 2 {
		for _, candidate := range known {
			whole := strings.ToLower(candidate)
			if strings.HasPrefix(whole, word) || strings.HasSuffix(whole, word) {
				return candidate
			}
		}
	}
	if edits > 1+len(word)/4 {
		return ""
	}
	return best
}

// Distance counts the insertions, deletions, changes and swaps of neighbouring bytes that turn a into b.
func Distance(a, b string) int {
	// row[j] is the distance from a[:i] to b[:j]. The other two are the rows of i-1 and i-2.
	row := make([]int, len(b)+1)
	previous := make([]int, len(b)+1)
	beforePrevious := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		copy(beforePrevious, previous)
		copy(previous, row)
		row[0] = i
		for j := 1; j <= len(b); j++ {
			row[j] = min(previous[j], row[j-1], previous[j-1]) + 1
			if a[i-1] == b[j-1] {
				row[j] = min(row[j], previous[j-1])
			} else if endsSwapped(a[:i], b[:j]) {
				row[j] = min(row[j], beforePrevious[j-2]+1)
			}
		}
	}
	return row[len(b)]
}

// endsSwapped says whether a ends in the same two bytes as b, in the other order.
func endsSwapped(a, b string) bool {
	if len(a) < 2 || len(b) < 2 {
		return false
	}
	return a[len(a)-1] == b[len(b)-2] && a[len(a)-2] == b[len(b)-1]
}
