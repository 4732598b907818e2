package screen

import (
	"io"
	"sync"
)

const (
	// eraseBelow erases from the cursor to the end of the screen.
	eraseBelow = "\x1b[J"
	// Between stopWrapping and startWrapping, text that is too long for a row is cut off.
	stopWrapping  = "\x1b[?7l"
	startWrapping = "\x1b[?7h"
)

// Line is the last line of a terminal, which is drawn again and again. What is written to it goes in its place.
//
// The cursor rests at the line's start. So if the terminal shrinks and wraps the line
// onto several rows, they all lie after the cursor, and the next drawing erases them.
type Line struct {
	Out io.Writer
	// Columns returns the terminal's width now.
	Columns func() int

	mu    sync.Mutex
	drawn bool
}

// Draw replaces the line by what render makes for a number of columns.
func (l *Line) Draw(render func(columns int) string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// Some terminals go to the next row as soon as the last column is filled.
	text := render(l.Columns() - 1)
	// A terminal may shrink some time before it says so.
	l.send("\r" + stopWrapping + text + eraseBelow + startWrapping + "\r")
	l.drawn = true
}

// Clear erases the line.
func (l *Line) Clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.erase()
}

// Write erases the line, and prints text that is to stay.
func (l *Line) Write(text []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.erase()
	return l.Out.Write(text)
}

// erase writes a space first, because tmux copies the screen to its history if all of it is erased at once.
func (l *Line) erase() {
	if l.drawn {
		l.send("\r " + eraseBelow + "\r")
		l.drawn = false
	}
}

func (l *Line) send(text string) {
	_, _ = io.WriteString(l.Out, text) // a closed terminal needs no progress
}
