package span

import (
	"math"
	"strconv"
	"strings"
)

// Attr is one attribute. It is a string unless one of the flags is set. Strings are valid UTF-8, but may hold control characters.
type Attr struct {
	Key string
	// Str holds a string, or a list of strings with newlines between.
	Str string
	// Int holds an integer, the bits of a float, or 1 for true.
	Int                            int64
	IsInt, IsList, IsFloat, IsBool bool
}

// String returns a string attribute.
func String(key, value string) Attr { return Attr{Key: key, Str: value} }

// Int returns an integer attribute.
func Int(key string, value int64) Attr { return Attr{Key: key, Int: value, IsInt: true} }

// Float returns a floating-point attribute.
func Float(key string, value float64) Attr {
	return Attr{Key: key, Int: int64(math.Float64bits(value)), IsFloat: true}
}

// Bool returns a boolean attribute.
func Bool(key string, value bool) Attr {
	a := Attr{Key: key, IsBool: true}
	if value {
		a.Int = 1
	}
	return a
}

// AppendString is append with String, but builds the attribute in its place, which is several times as fast.
func AppendString(attrs []Attr, key, value string) []Attr {
	attrs = append(attrs, Attr{})
	a := &attrs[len(attrs)-1]
	a.Key, a.Str = key, value
	return attrs
}

// AppendInt is the same for Int.
func AppendInt(attrs []Attr, key string, value int64) []Attr {
	attrs = append(attrs, Attr{})
	a := &attrs[len(attrs)-1]
	a.Key, a.Int, a.IsInt = key, value, true
	return attrs
}

// IsText reports whether the value is in Str.
func (a *Attr) IsText() bool { return !a.IsInt && !a.IsFloat && !a.IsBool }

// Number returns the value of an integer or a float.
func (a *Attr) Number() (value float64, ok bool) {
	if a.IsFloat {
		return math.Float64frombits(uint64(a.Int)), true
	}
	return float64(a.Int), a.IsInt
}

// AppendText appends any value as text.
func (a *Attr) AppendText(b []byte) []byte {
	switch {
	case a.IsInt:
		return strconv.AppendInt(b, a.Int, 10)
	case a.IsFloat:
		value, _ := a.Number()
		return strconv.AppendFloat(b, value, 'g', -1, 64)
	case a.IsBool:
		return strconv.AppendBool(b, a.Int != 0)
	}
	return append(b, a.Str...)
}

// Text returns any value as text.
func (a *Attr) Text() string {
	if a.IsText() {
		return a.Str
	}
	return string(a.AppendText(nil))
}

// JSONValue returns a string, an int64, a float64, a bool or a []string. JSON has no NaN or infinity, so those are strings.
func (a *Attr) JSONValue() any {
	switch value, _ := a.Number(); {
	case a.IsInt:
		return a.Int
	case a.IsFloat && !math.IsNaN(value) && !math.IsInf(value, 0):
		return value
	case a.IsBool:
		return a.Int != 0
	case a.IsList:
		return strings.Split(a.Str, "\n")
	}
	return a.Text()
}
