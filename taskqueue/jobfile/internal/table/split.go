package table

import (
	"strings"
	"unicode"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

type row struct {
	line       int
	cells      []string
	afterBlank bool
}

// filled counts the cells up to the last that is not empty.
func (r row) filled() int {
	n := len(r.cells)
	for n > 0 && r.cells[n-1] == "" {
		n--
	}
	return n
}

// split cuts text into at most limit rows that are not blank. Unlike
// encoding/csv it trims space around a cell and keeps it inside quotes. On an
// error it also returns the rows before it.
func split(file source.File, separator byte, limit int) ([]row, error) {
	var rows []row
	text := file.Text
	line := 1
	stops := string(separator) + "\n"
	padding := func(r rune) bool {
		if r == '\n' || r == rune(separator) {
			return false
		}
		return unicode.IsSpace(r) || r == '\u200b'
	}
	current := row{line: line}
	for len(rows) < limit {
		text = strings.TrimLeftFunc(text, padding)
		var cell string
		if strings.HasPrefix(text, `"`) {
			end := closingQuote(text)
			if end < 0 {
				return rows, file.At(line).Errorf("a quote is never closed")
			}
			cell = strings.ReplaceAll(text[1:end], `""`, `"`)
			line += strings.Count(cell, "\n")
			text = strings.TrimLeftFunc(text[end+1:], padding)
			if text != "" && text[0] != separator && text[0] != '\n' {
				return rows, file.At(line).Errorf(`text follows the quoted value %.40q: put the whole value in quotes, and double each " in it`, cell)
			}
		} else {
			end := strings.IndexAny(text, stops)
			if end < 0 {
				end = len(text)
			}
			cell = strings.TrimRightFunc(text[:end], padding)
			text = text[end:]
		}
		current.cells = append(current.cells, cell)
		if len(current.cells) > maxColumns {
			return rows, file.At(line).Errorf("the row has more than %d columns", maxColumns)
		}
		if text == "" || text[0] == '\n' {
			blank := current.filled() == 0
			if !blank {
				rows = append(rows, current)
			}
			if text == "" {
				break
			}
			line++
			current = row{line: line, afterBlank: blank}
		}
		text = text[1:]
	}
	return rows, nil
}

func closingQuote(text string) int {
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			if !strings.HasPrefix(text[i+1:], `"`) {
				return i
			}
			i++
		}
	}
	return -1
}
