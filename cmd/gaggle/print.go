package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// printable spells out the characters by which a user's text could steer a terminal.
func printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

func printableLines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = printable(strings.ReplaceAll(line, "\t", "    "))
	}
	return strings.Join(lines, "\n")
}

// say writes a line of progress, which is no result, to stderr.
func say(format string, args ...any) {
	fmt.Fprintln(os.Stderr, printableLines(fmt.Sprintf(format, args...)))
}

func warn(format string, args ...any) { say("warning: "+format, args...) }

func printJSON[T any](value T) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := os.Stdout.Write(printableJSON(text.Bytes()))
	return err
}

// printableJSON escapes the controls beyond ASCII's first 32, which JSON lets through and a terminal obeys.
func printableJSON(text []byte) []byte {
	out := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if r <= '~' || unicode.IsGraphic(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// printableStream passes on a task's output with every control spelt out but those that lay out lines.
type printableStream struct {
	out     io.Writer
	pending []byte // the start of a character
}

func (p *printableStream) Write(data []byte) (int, error) {
	var shown []byte
	rest := append(p.pending, data...)
	for utf8.FullRune(rest) {
		r, size := utf8.DecodeRune(rest)
		rest = rest[size:]
		if r == '\n' || r == '\t' || r == '\r' {
			shown = append(shown, byte(r))
		} else {
			shown = append(shown, printable(string(r))...)
		}
	}
	p.pending = bytes.Clone(rest)
	_, err := p.out.Write(shown)
	return len(data), err
}

// pageRows is how much of a long list is fetched and shown at a time.
const pageRows = 1000

// table prints aligned columns to stdout.
type table struct {
	buffer *bufio.Writer
	writer *tabwriter.Writer
	rows   int
}

func newTable(header ...string) *table {
	t := &table{buffer: bufio.NewWriter(os.Stdout)}
	t.writer = tabwriter.NewWriter(t.buffer, 0, 0, 2, ' ', 0)
	t.row(header...)
	return t
}

func (t *table) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = printable(cell)
	}
	fmt.Fprintln(t.writer, strings.Join(cells, "\t"))
	// Aligning needs the rows in memory, so a very long table is aligned in parts.
	t.rows++
	if t.rows%pageRows == 0 {
		_ = t.writer.Flush() // the buffer keeps the error for flush
	}
}

func (t *table) flush() error {
	if err := t.writer.Flush(); err != nil {
		return err
	}
	return t.buffer.Flush()
}

// printList prints a list as JSON, or as a table with a row for each item.
func printList[T any](asJSON bool, list []T, header []string, row func(T) []string) error {
	if asJSON {
		return printJSON(list)
	}
	t := newTable(header...)
	for _, item := range list {
		t.row(row(item)...)
	}
	return t.flush()
}

func count(n int) string     { return strconv.Itoa(n) }
func size(n int64) string    { return humanize.IBytes(uint64(max(n, 0))) }
func yes(is bool) string     { return map[bool]string{true: "yes", false: "no"}[is] }
func day(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05") }

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// brief rounds a duration to what a reader cares about.
func brief(d time.Duration) string {
	switch {
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	}
	return d.Round(time.Second).String()
}

// countsText lists the states that any task is in.
func countsText(c api.Counts) string {
	var parts []string
	for state, n := range c.All() {
		if n > 0 {
			parts = append(parts, humanize.Comma(int64(n))+" "+string(state))
		}
	}
	if len(parts) == 0 {
		return "no tasks"
	}
	return strings.Join(parts, ", ")
}

func readsText(r api.Reads) string {
	return fmt.Sprintf("%d local (%s), %d from peers (%s), %d from storage (%s)",
		r.Local, size(r.LocalBytes), r.Peer, size(r.PeerBytes), r.Storage, size(r.StorageBytes))
}
