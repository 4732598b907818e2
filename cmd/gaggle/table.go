package main

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
)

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
