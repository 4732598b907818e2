package screen

import (
	"fmt"
	"strings"
	"testing"
)

func TestShortenCutsBetweenCharacters(t *testing.T) {
	for _, c := range []struct {
		text    string
		columns int
		want    string
	}{
		{"sample", 6, "sample"}, {"samples", 6, "sam..."}, {"sample", 2, "sa"}, {"sample", -1, ""},
		{"試料試料", 8, "試料試料"}, {"試料試料", 6, "試..."}, {"e\u0301e\u0301abcd", 5, "e\u0301e\u0301..."},
	} {
		if got := Shorten(c.text, c.columns); got != c.want {
			t.Errorf("%q in %d columns is %q, want %q", c.text, c.columns, got, c.want)
		}
	}
}

func TestProgressGivesUpTheLeastUsefulPartsFirst(t *testing.T) {
	p := Progress{Description: "2 running", Fraction: 0.5, Details: []string{"5/10", "3s left", "2 tasks/s"}}
	for columns, want := range map[int]string{
		200: "2 running  50% |##########          | (5/10, 3s left, 2 tasks/s)",
		45:  "2 running  50% |######      | (5/10, 3s left)",
		32:  "2 running  50% |####    | (5/10)",
		31:  "2 running  50% (5/10)",
		20:  "2 running  50%",
		12:  "2 ru...  50%",
	} {
		if got := p.Render(columns); got != want {
			t.Errorf("in %d columns: got %q, want %q", columns, got, want)
		}
	}
}

func TestProgressFitsEveryWidth(t *testing.T) {
	p := Progress{Description: "試料を送る", Fraction: 7, Details: []string{"試料", "3s left"}}
	for columns := range 80 {
		line := p.Render(columns)
		used := 0
		for _, r := range line {
			used++
			if r > '~' {
				used++
			}
		}
		if used > columns {
			t.Errorf("%q takes %d columns of %d", line, used, columns)
		}
	}
}

func TestALineFollowsAResizeAndGivesWayToMessages(t *testing.T) {
	var out strings.Builder
	columns := 6
	line := Line{Out: &out, Columns: func() int { return columns }}
	fill := func(columns int) string { return strings.Repeat("x", columns) }
	fmt.Fprintln(&line, "one")
	line.Draw(fill)
	columns = 3
	line.Draw(fill)
	fmt.Fprintln(&line, "two")
	line.Clear()
	if want := "one\n\r\x1b[?7lxxxxx\x1b[J\x1b[?7h\r\r\x1b[?7lxx\x1b[J\x1b[?7h\r\r \x1b[J\rtwo\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}
