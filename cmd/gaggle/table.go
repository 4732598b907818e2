package main

import (
	"bufio"
	"fmt"
	"os"
	"strings"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/screen"
)

// pageRows is how much of a long list is fetched and shown at a time.
const pageRows = 1000

// columnGap is the number of spaces between two columns.
const columnGap = 2

// table prints aligned columns to stdout. It allows for characters that take two columns of a terminal.
type table struct {
	buffer *bufio.Writer
	rows   [][]string // not yet printed
}

func newTable(header ...string) *table {
	t := &table{buffer: bufio.NewWriter(os.Stdout)}
	t.row(header...)
	return t
}

func (t *table) row(cells ...string) {
	shown := make([]string, len(cells))
	for i, cell := range cells {
		shown[i] = printable(cell)
	}
	t.rows = append(t.rows, shown)
	// Aligning needs the rows in memory, so a very long table is aligned in parts.
	if len(t.rows) == pageRows {
		t.printRows()
	}
}

// printRows leaves any error in the buffer, for flush. The last cell of a row widens no column.
func (t *table) printRows() {
	widths := map[int]int{}
	for _, cells := range t.rows {
		for i := range len(cells) - 1 {
			widths[i] = max(widths[i], screen.Width(cells[i]))
		}
	}
	for _, cells := range t.rows {
		for i := range len(cells) - 1 {
			cells[i] += strings.Repeat(" ", widths[i]+columnGap-screen.Width(cells[i]))
		}
		fmt.Fprintln(t.buffer, strings.Join(cells, ""))
	}
	t.rows = t.rows[:0]
}

func (t *table) flush() error {
	t.printRows()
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
