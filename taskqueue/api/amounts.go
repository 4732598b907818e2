package api

import (
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Amounts gives a whole number for each of some counted things, such as licences or devices.
// In JSON it is an object. In Go it is text such as "fpga=2,matlab=1", sorted by name, so that == compares it.
type Amounts string

const (
	maxAmounts = 32
	maxAmount  = 1_000_000_000
)

var countedName = regexp.MustCompile(`^[a-z0-9_][a-z0-9_.-]{0,63}$`)

// ParseAmounts reads items of the form NAME=N. Letter case does not count in a name.
func ParseAmounts(items ...string) (Amounts, error) {
	if len(items) > maxAmounts {
		return "", fmt.Errorf("there are more than %d names", maxAmounts)
	}
	amounts := map[string]int{}
	for _, item := range items {
		name, text, _ := strings.Cut(item, "=")
		name, err := parseCountedName(name)
		if err != nil {
			return "", err
		}
		amount, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil || amount < 1 || amount > maxAmount {
			return "", fmt.Errorf("%s takes a whole number from 1 to a billion, not %.40q", name, text)
		}
		if amounts[name] != 0 {
			return "", fmt.Errorf("%s is given twice", name)
		}
		amounts[name] = amount
	}
	var sorted []string
	for _, name := range slices.Sorted(maps.Keys(amounts)) {
		sorted = append(sorted, name+"="+strconv.Itoa(amounts[name]))
	}
	return Amounts(strings.Join(sorted, ",")), nil
}

func parseCountedName(text string) (string, error) {
	name := strings.ToLower(strings.TrimSpace(text))
	if !countedName.MatchString(name) {
		return "", fmt.Errorf("%.80q cannot name a limit or a resource: use up to 64 letters, digits and _ . -, and start with a letter or digit", text)
	}
	return name, nil
}

// Check refuses text that ParseAmounts would not have returned.
func (a Amounts) Check() error {
	if a == "" {
		return nil
	}
	parsed, err := ParseAmounts(strings.SplitN(string(a), ",", maxAmounts+1)...)
	if err == nil && parsed != a {
		return fmt.Errorf("%.80q must be written as %q", a, parsed)
	}
	return err
}

// All yields the names in order, each with its amount.
func (a Amounts) All() iter.Seq2[string, int] {
	return func(yield func(string, int) bool) {
		for rest := string(a); rest != ""; {
			var item string
			item, rest, _ = strings.Cut(rest, ",")
			name, text, _ := strings.Cut(item, "=")
			amount, _ := strconv.Atoi(text) // Check reports what is no number
			if !yield(name, amount) {
				return
			}
		}
	}
}

// Of returns the amount of a name, and whether it is listed.
func (a Amounts) Of(wanted string) (amount int, listed bool) {
	for name, amount := range a.All() {
		if name == wanted {
			return amount, true
		}
	}
	return 0, false
}

// MarshalJSON writes an object.
func (a Amounts) MarshalJSON() ([]byte, error) { return json.Marshal(maps.Collect(a.All())) }

// UnmarshalJSON reads an object.
func (a *Amounts) UnmarshalJSON(data []byte) (err error) {
	var amounts map[string]int
	if err := json.Unmarshal(data, &amounts); err != nil {
		return err
	}
	var items []string
	for _, name := range slices.Sorted(maps.Keys(amounts)) {
		items = append(items, name+"="+strconv.Itoa(amounts[name]))
	}
	*a, err = ParseAmounts(items...)
	return err
}
