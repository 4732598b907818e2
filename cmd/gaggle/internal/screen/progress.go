package screen

import (
	"fmt"
	"strings"
)

// A bar has between minBar and maxBar columns, or is left out.
const (
	minBar = 8
	maxBar = 20
)

// Progress is what a progress bar shows.
type Progress struct {
	Description string
	// Fraction is the part that is done, from 0 to 1.
	Fraction float64
	// Details are such as a count, the time left and a rate, with the most useful first.
	Details []string
}

// Render returns a line of at most so many columns. As they get fewer, it gives up all details
// but the first, then the bar, then that detail, and then the end of the description.
func (p Progress) Render(columns int) string {
	fraction := min(max(p.Fraction, 0), 1)
	percent := fmt.Sprintf(" %3d%%", int(100*fraction))
	head := p.Description + percent
	for n := len(p.Details); n > 0; n-- {
		details := " (" + strings.Join(p.Details[:n], ", ") + ")"
		room := columns - Width(head+details)
		if width := min(room-len(" ||"), maxBar); width >= minBar {
			full := int(fraction * float64(width))
			return head + " |" + strings.Repeat("#", full) + strings.Repeat(" ", width-full) + "|" + details
		}
		if n == 1 && room >= 0 {
			return head + details
		}
	}
	return prefix(Shorten(p.Description, columns-len(percent))+percent, columns)
}
