package store

import (
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"time"
)

// unixMillis reads a column of Unix milliseconds. NULL leaves the time zero.
type unixMillis struct{ time *time.Time }

func (u unixMillis) Scan(column any) error {
	if column == nil {
		return nil
	}
	n, ok := column.(int64)
	if !ok {
		return fmt.Errorf("a time is stored as %T", column)
	}
	*u.time = time.UnixMilli(n).UTC()
	return nil
}

// jsonList is a column, or an argument for json_each, that holds a list.
type jsonList[T string | int64] []T

func (l jsonList[T]) Value() (driver.Value, error) {
	if l == nil {
		return "[]", nil // rather than null
	}
	data, err := json.Marshal([]T(l))
	return string(data), err
}

func (l *jsonList[T]) Scan(column any) error {
	text, _ := column.(string)
	return json.Unmarshal([]byte(text), l)
}
