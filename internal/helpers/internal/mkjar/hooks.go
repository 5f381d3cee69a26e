package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var (
	hookPattern   = regexp.MustCompile(`(?m)^    static void (\w+)\(([^)]*)\)`)
	importPattern = regexp.MustCompile(`(?m)^import .*\n`)
)

// hookTable returns the source of the subclass of HookTable, for the hooks in some files.
func hookTable(files []string) (string, error) {
	var imports []string
	var signatures, calls strings.Builder
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			return "", err
		}
		imports = append(imports, importPattern.FindAllString(string(source), -1)...)
		for _, hook := range hookPattern.FindAllStringSubmatch(string(source), -1) {
			words := []string{hook[1]}
			for parameter := range strings.SplitSeq(hook[2], ",") {
				if parts := strings.Fields(parameter); len(parts) > 0 {
					words = append(words, parts[0])
				}
			}
			arguments, err := argumentsFor(words[1:])
			if err != nil {
				return "", fmt.Errorf("%s: %s: %w", file, hook[1], err)
			}
			signature := strings.Join(words, " ")
			fmt.Fprintf(&signatures, "case %q: return %q;\n", hook[1], signature)
			fmt.Fprintf(&calls, "case %d: %s.%s(%s); break;\n",
				hashCode(signature), strings.TrimSuffix(filepath.Base(file), ".java"), hook[1], strings.Join(arguments, ", "))
		}
	}
	return fmt.Sprintf(`package underspan;
%s
final class GeneratedHookTable extends HookTable {
String signature(String name) { switch (name) {
%s} return null; }
void call(Object a, long n, Object b, Object c, Object d, int i, int j, int k, int hook) throws Exception { switch (hook) {
%s} }
}
`, strings.Join(slices.Compact(slices.Sorted(slices.Values(imports))), ""), &signatures, &calls), nil
}

// argumentsFor returns what a hook with parameters of these types is called with. Hook.java has the other side.
func argumentsFor(types []string) (arguments []string, err error) {
	objects, ints := "bcd", "ijk"
	for at, kind := range types {
		switch primitive := kind[0] >= 'a' && !strings.ContainsAny(kind, "[."); {
		case at == 0 && kind == "long":
			arguments = append(arguments, "n")
		case at == 0 && !primitive:
			arguments = append(arguments, "("+kind+") a")
		case kind == "int" && ints != "":
			arguments, ints = append(arguments, ints[:1]), ints[1:]
		case !primitive && objects != "":
			arguments, objects = append(arguments, "("+kind+") "+objects[:1]), objects[1:]
		default:
			return nil, fmt.Errorf("there is no place for its %s: after an object or a long, a hook takes three objects and three ints", kind)
		}
	}
	return arguments, nil
}

// hashCode is that of Java's String.
func hashCode(ascii string) (hash int32) {
	for _, c := range ascii {
		hash = 31*hash + c
	}
	return hash
}
