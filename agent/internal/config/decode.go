package config

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// maxNodes bounds the work of a file whose aliases multiply each other.
const maxNodes = 100_000

var (
	durationType = reflect.TypeFor[time.Duration]()
	textType     = reflect.TypeFor[encoding.TextUnmarshaler]()
)

// decoder fills structs from YAML, by the yaml tags of their fields. It calls the Validate method of each
// struct that has one. Its errors start with a line and the path of a key.
//
// The library's strict decoding cannot stand in: it reads 2.000 as 2, passes over empty values, refuses - for _ and a quoted
// number, gives no line or key for a value out of range, and repeats a mistyped secret in its error.
type decoder struct{ nodes int }

// place is that of a value in the file.
type place struct {
	line int
	path string
}

func (p place) String() string { return fmt.Sprintf("line %d: %s", p.line, p.path) }

func (p place) fail(err error) error { return fmt.Errorf("%s: %w", p, err) }

func (p place) below(key *yaml.Node) place {
	return place{key.Line, strings.TrimPrefix(p.path+"."+key.Value, ".")}
}

// isScalar reports whether values of a type are written as one piece of text.
func isScalar(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(textType) ||
		!slices.Contains([]reflect.Kind{reflect.Struct, reflect.Slice, reflect.Map, reflect.Pointer}, t.Kind())
}

func (d *decoder) decode(node *yaml.Node, v reflect.Value, at place) error {
	if d.nodes++; d.nodes > maxNodes {
		return at.fail(errTooMany)
	}
	switch node = resolve(node); {
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return d.decode(node, v.Elem(), at)
	case isScalar(v.Type()):
		text, err := scalar(node)
		if err == nil {
			err = setScalar(v, text)
		}
		if err != nil {
			return at.fail(err)
		}
		return nil
	case v.Kind() == reflect.Slice:
		return d.decodeList(node, v, at)
	case v.Kind() == reflect.Map:
		return d.decodeMap(node, v, at)
	}
	return d.decodeStruct(node, v, at)
}

var errTooMany = fmt.Errorf("the file has more than %d values, with its aliases written out", maxNodes)

// variableReference is what a shell or the OpenTelemetry Collector would expand.
var (
	variableReference = regexp.MustCompile(`\$\{\w+(:[^}]*)?\}`)
	errReference      = errors.New("refers to a variable, but the file is not expanded; write the value itself, or set the key by its own variable")
)

func scalar(node *yaml.Node) (string, error) {
	text := strings.TrimSpace(node.Value)
	switch {
	case node.Kind != yaml.ScalarNode:
		return "", errors.New("takes a single value; remove the list or nested keys, or quote a value that starts with { or [")
	case isNull(node) || text == "":
		return "", errEmpty
	case variableReference.MatchString(text):
		return "", errReference
	case strings.IndexAny(text, "“”‘’") == 0:
		return "", errors.New("is in typographic quotes; use straight ones")
	}
	return text, nil
}

func setScalar(v reflect.Value, text string) error {
	if err := parseScalar(v, text); err != nil {
		return fmt.Errorf("%q %w", withoutSecrets(text), err)
	}
	return nil
}

func parseScalar(v reflect.Value, text string) error {
	if u, ok := v.Addr().Interface().(encoding.TextUnmarshaler); ok {
		return u.UnmarshalText([]byte(text))
	}
	switch {
	case v.Type() == durationType:
		duration, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
		if err != nil {
			return errors.New("is not a duration; give a number and its unit, such as 500ms, 30s, 5m or 1h")
		}
		v.SetInt(int64(duration))
	case v.Kind() == reflect.Bool:
		on, err := parseBool(text)
		v.SetBool(on)
		return err
	case v.CanInt():
		// Helm writes a million as 1e+06.
		n, err := strconv.ParseFloat(text, 64)
		if err != nil || n != math.Trunc(n) || math.Abs(n) > math.MaxInt32 || isGrouped(text) {
			return errors.New("is not a whole number of up to nine digits, with nothing between them")
		}
		v.SetInt(int64(n))
	case v.CanFloat():
		n, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsNaN(n) || math.IsInf(n, 0) {
			return errors.New("is not a number; write one such as 2.5")
		}
		v.SetFloat(n)
	default:
		v.SetString(text)
	}
	return nil
}

// isGrouped reports whether a whole number has a point that may stand between thousands, as in 2.000.
func isGrouped(text string) bool { return strings.HasSuffix(text, ".000") }

// decodeList takes a single item for a list of one and, like the options, commas between scalars.
func (d *decoder) decodeList(node *yaml.Node, v reflect.Value, at place) error {
	items := []*yaml.Node{node}
	switch {
	case isNull(node):
		return nil
	case node.Kind == yaml.SequenceNode:
		items = node.Content
	case node.Kind == yaml.ScalarNode && isScalar(v.Type().Elem()):
		items = nil
		for _, text := range splitList(node.Value) {
			items = append(items, &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text, Line: node.Line})
		}
	}
	for i, item := range items {
		v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
		if err := d.decode(item, v.Index(i), place{item.Line, fmt.Sprintf("%s[%d]", at.path, i)}); err != nil {
			return err
		}
	}
	return nil
}

// decodeMap names no key of the map in its errors, as a slip can put a secret there.
func (d *decoder) decodeMap(node *yaml.Node, v reflect.Value, at place) error {
	pairs, err := d.pairs(node, at, true)
	for _, p := range pairs {
		if v.IsNil() {
			v.Set(reflect.MakeMap(v.Type()))
		}
		value := reflect.New(v.Type().Elem()).Elem()
		if err := d.decode(p.value, value, place{p.key.Line, at.path}); err != nil {
			return err
		}
		v.SetMapIndex(reflect.ValueOf(p.key.Value), value)
	}
	return err
}

func (d *decoder) decodeStruct(node *yaml.Node, v reflect.Value, at place) error {
	pairs, err := d.pairs(node, at, false)
	if err != nil {
		return err
	}
	keys := keysOf(v.Type())
	for _, p := range pairs {
		i := slices.Index(keys, canonical(p.key.Value))
		if i < 0 {
			return unknownKey(p.key, at.path, keys)
		}
		if err := d.decode(p.value, v.Field(i), at.below(p.key)); err != nil {
			return err
		}
	}
	validated, ok := v.Addr().Interface().(interface{ Validate() error })
	if !ok {
		return nil
	}
	if err := validated.Validate(); err != nil {
		// An error that starts with a key is about that key's line.
		first, _, _ := strings.Cut(err.Error(), " ")
		if i := slices.IndexFunc(pairs, func(p pair) bool { return canonical(p.key.Value) == first }); i >= 0 {
			at.line = pairs[i].key.Line
		}
		return at.fail(err)
	}
	return nil
}

// keysOf returns the key of each of a struct's fields.
func keysOf(t reflect.Type) (keys []string) {
	for field := range t.Fields() {
		keys = append(keys, field.Tag.Get("yaml"))
	}
	return keys
}

// canonical lets a key be written as its flag is.
func canonical(key string) string { return strings.ReplaceAll(key, "-", "_") }

type pair struct{ key, value *yaml.Node }

// pairs returns those of a mapping, and then those that it merges in with << and does not replace. The keys
// of a map are the user's own, so they count as they are spelled and no error names them.
func (d *decoder) pairs(node *yaml.Node, at place, isMap bool) ([]pair, error) {
	name := canonical
	if isMap {
		name = strings.Clone
	}
	var found []pair
	owners := map[string]*yaml.Node{}
	for queue := []*yaml.Node{node}; len(queue) > 0; queue = queue[1:] {
		mapping := resolve(queue[0])
		if mapping.Kind != yaml.MappingNode && !isNull(mapping) {
			return nil, at.fail(errors.New(`takes keys; write each as "key: value" on an indented line of its own`))
		}
		for p := range slices.Chunk(mapping.Content, 2) {
			key, value := resolve(p[0]), resolve(p[1])
			switch owner := owners[name(key.Value)]; {
			case key.ShortTag() == "!!merge" && value.Kind == yaml.SequenceNode:
				queue = append(queue, value.Content...)
				d.nodes += len(value.Content)
			case key.ShortTag() == "!!merge":
				queue = append(queue, value)
			case owner == mapping && mapping == resolve(node) && isMap:
				return nil, place{key.Line, at.path}.fail(errors.New("has a key twice; keep one"))
			case owner == mapping && mapping == resolve(node):
				return nil, at.below(key).fail(errors.New("is set twice; keep one"))
			case owner == nil:
				owners[name(key.Value)] = mapping
				found = append(found, pair{key, value})
			}
			if d.nodes++; d.nodes > maxNodes {
				return nil, at.fail(errTooMany)
			}
		}
	}
	return found, nil
}
