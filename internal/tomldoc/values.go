package tomldoc

import (
	"encoding"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Text parses with a type's UnmarshalText.
func Text[T any, P interface {
	*T
	encoding.TextUnmarshaler
}](text string) (value T, err error) {
	err = P(&value).UnmarshalText([]byte(text))
	return value, err
}

// String takes any text but none.
func String(text string) (string, error) {
	if text == "" {
		return "", errors.New("is empty: give a value, or remove the line")
	}
	return text, nil
}

// Bool takes true and false.
func Bool(text string) (bool, error) {
	word, err := OneOf("true", "false")(text)
	return word == "true", err
}

// OneOf takes one of some words.
func OneOf[T ~string](words ...T) func(string) (T, error) {
	return func(text string) (T, error) {
		if word := T(strings.ToLower(text)); slices.Contains(words, word) {
			return word, nil
		}
		return "", fmt.Errorf("%.40q is not one of %q", text, words)
	}
}

// Between takes a whole number from least to most.
func Between[T int | uint8 | uint16 | uint32](least, most T) func(string) (T, error) {
	return func(text string) (T, error) {
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil || n < int64(least) || n > int64(most) {
			return 0, fmt.Errorf("%.40q is not a whole number from %d to %d", text, least, most)
		}
		return T(n), nil
	}
}
