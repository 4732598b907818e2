package version

import (
	"reflect"
	"strconv"
	"sync"
)

// LevelNeeded returns the lowest level that knows every key that is set in a value.
// A field that came after level 1 gives its level in a tag, as in level:"2".
func LevelNeeded[T any](value *T) int { return levelOf(reflect.ValueOf(value)) }

func levelOf(value reflect.Value) int {
	level := 1
	if !hasLevels(value.Type()) {
		return level
	}
	switch value.Kind() {
	case reflect.Pointer:
		if !value.IsNil() {
			level = levelOf(value.Elem())
		}
	case reflect.Slice, reflect.Array, reflect.Map:
		for _, item := range value.Seq2() {
			level = max(level, levelOf(item))
		}
	case reflect.Struct:
		for field, item := range value.Fields() {
			if !isEncoded(field) || isEmpty(item) {
				continue
			}
			own, _ := strconv.Atoi(field.Tag.Get("level"))
			level = max(level, own, levelOf(item))
		}
	}
	return level
}

func isEncoded(field reflect.StructField) bool { return field.IsExported() || field.Anonymous }

func isEmpty(value reflect.Value) bool {
	if value.Kind() == reflect.Slice || value.Kind() == reflect.Map {
		return value.Len() == 0
	}
	return value.IsZero()
}

// typesWithLevels remembers the answers of hasLevels.
var typesWithLevels sync.Map

// hasLevels says whether any field in a type has a level. It spares a walk through a job's rows and files.
func hasLevels(t reflect.Type) bool {
	if known, ok := typesWithLevels.Load(t); ok {
		return known.(bool)
	}
	found := false
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		found = hasLevels(t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			if isEncoded(field) && (field.Tag.Get("level") != "" || hasLevels(field.Type)) {
				found = true
			}
		}
	}
	typesWithLevels.Store(t, found)
	return found
}
