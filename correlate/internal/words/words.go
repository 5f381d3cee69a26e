// Package words tells what a programmer has named from what a program or a user has filled in, by its spelling.
package words

import "strings"

// Past these bounds a segment is more likely a title or a token than a part of an API.
const (
	maxSegment = 96
	// maxWords bounds a name, and maxTitleWords one that has the form of an article's title.
	maxWords      = 10
	maxTitleWords = 4
	// A word with more than maxLetters is taken for one only if a part of it is known.
	maxLetters    = 15
	maxCompound   = 32
	maxConsonants = 4
	// leastSecret is the length from which an unknown word may be a token.
	leastSecret = 8
)

// Fixed reports whether a segment of a path reads as a name from the program's source. parent is the segment before
// it. In doubt it does not.
func Fixed(segment, parent string) bool {
	if len(segment) > maxSegment {
		return false
	}
	if isVersion(segment) {
		return true
	}
	if stem, kind := File(segment); kind != NoFile {
		// README.md and LICENSE.txt
		if segment = stem; kind == Note && isUpperWord(stem) {
			return true
		}
	}
	segment = strings.TrimLeft(segment, "._$")
	switch {
	case PrecedesSecret(parent) && len(segment) >= leastSecret && !startsWithKnownWord(segment):
		return false
	case strings.IndexByte(segment, '.') >= 0:
		return IsService(segment) || isProcedure(segment, parent)
	}
	return isName(segment, PrecedesNames(parent))
}

// PrecedesNames reports whether what follows a segment is chosen by programmers, as after /api or /v1.
func PrecedesNames(segment string) bool {
	return IsAPI(segment) || isVersion(segment) || IsService(segment)
}

// IsAPI reports whether a segment is one under which APIs are mounted.
func IsAPI(segment string) bool { return apis[segment] }

// PrecedesMembers reports whether a segment names a collection, so that users may choose what follows it.
func PrecedesMembers(segment string) bool {
	return collections[segment] || strings.HasSuffix(segment, "s") && !noCollections[segment] && !PrecedesNames(segment)
}

// PrecedesSecret reports whether a segment is like /reset-password or /tokens, after which a token is usual.
func PrecedesSecret(segment string) bool {
	for len(segment) >= len("key") && len(segment) <= maxSegment {
		var word string
		if word, segment = cutWord(segment); has(secretive, word) {
			return true
		}
	}
	return false
}

// IsService reports whether a segment is like acme.billing.v1.InvoiceService, as Connect, Twirp and gRPC-Web have them.
func IsService(segment string) bool {
	dot := strings.LastIndexByte(segment, '.')
	if dot < 1 || dot == len(segment)-1 || !isUpper(segment[dot+1]) || !isName(segment[dot+1:], true) {
		return false
	}
	for part := range strings.SplitSeq(segment[:dot], ".") {
		if part == "" || !isLower(part[0]) || len(part) > maxCompound || countDigits(part) > 3 && !isVersion(part) ||
			strings.ContainsFunc(part, func(r rune) bool { return r > 'z' || !isLower(byte(r)) && !isDigit(byte(r)) && r != '_' }) {
			return false
		}
	}
	return true
}

// isProcedure tells orders.create from john.doe and example.com, which takes a verb, a version, a name in camel
// case, or a parent such as /api.
func isProcedure(segment, parent string) bool {
	sure := PrecedesNames(parent)
	for part := range strings.SplitSeq(segment, ".") {
		if !isName(part, true) {
			return false
		}
		_, rest := cutWord(part)
		sure = sure || StartsWithVerb(part) || isVersion(part) || isLower(part[0]) && rest != "" && isUpper(rest[0])
	}
	return sure
}

// StartsWithVerb reports whether a name is like that of a procedure.
func StartsWithVerb(name string) bool {
	word, _ := cutWord(name)
	return has(verbs, word)
}

// HasKnownWord reports whether a name starts with a verb or holds a common word, as random letters hardly do.
func HasKnownWord(name string) bool {
	known := StartsWithVerb(name)
	for name != "" && !known {
		var word string
		word, name = cutWord(name)
		known = len(word) > 3 && startsWithKnownWord(strings.ToLower(word))
	}
	return known
}

func startsWithKnownWord(name string) bool {
	word, _ := cutWord(name)
	return has(verbs, word) || has(nouns, word) || has(secretive, word) || hasKnownPart(word)
}

// isName reports whether s is a few words, in camel case or with hyphens or underscores. Unless inAPI is set, a long
// row of the latter is a title, if no verb leads it.
func isName(s string, inAPI bool) bool {
	most, action := maxWords, StartsWithVerb(s)
	if !inAPI && !action && strings.ContainsAny(s, "-_") {
		most = maxTitleWords
	}
	var count, letters, unknownCapitals int
	for s != "" {
		var word string
		word, s = cutWord(s)
		switch count++; {
		case count > most:
			return false
		case has(terms, word) || isVersion(word) || isParticle(word):
			letters += max(len(word), 3)
		case isWord(word) || action && isNumbered(word):
			letters += len(word)
		case len(word) >= 2 && len(word) <= 4 && isUpperWord(word):
			unknownCapitals++
		default:
			return false
		}
	}
	// Random letters of both cases fall into short pieces.
	switch {
	case unknownCapitals > 0:
		return unknownCapitals == 1 && count > 1 && (letters >= 5*(count-1) || action && letters >= 3*(count-1))
	case count > maxTitleWords:
		return 2*letters >= 7*count
	}
	return count == 1 || count > 1 && letters >= 3*count
}

// cutWord splits off the first word of a name, and the hyphen or underscore after it. In getHTTPStatus the second
// word is HTTP, and in listURLs it is URLs.
func cutWord(s string) (word, rest string) {
	end := 0
	for end < len(s) && isUpper(s[end]) {
		end++
	}
	switch plural := end < len(s) && s[end] == 's' && (end+1 == len(s) || !isLower(s[end+1])); {
	case end > 1 && plural && has(terms, s[:end]):
		return s[:end], trimSeparator(s[end+1:])
	case end > 1 && end < len(s) && isLower(s[end]):
		return s[:end-1], s[end-1:]
	case end > 2 && end < len(s) && s[end-1] == 'V' && isDigit(s[end]):
		return s[:end-1], s[end-1:]
	}
	for end < len(s) && s[end] != '-' && s[end] != '_' && !isUpper(s[end]) {
		end++
	}
	return s[:end], trimSeparator(s[end:])
}

func trimSeparator(s string) string {
	if s != "" && (s[0] == '-' || s[0] == '_') {
		return s[1:]
	}
	return s
}

func isUpper(c byte) bool { return 'A' <= c && c <= 'Z' }
func isLower(c byte) bool { return 'a' <= c && c <= 'z' }
func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func countDigits(s string) (n int) {
	for i := range len(s) {
		if isDigit(s[i]) {
			n++
		}
	}
	return n
}

// isNumbered reports whether a word is like the second of getTop10Users.
func isNumbered(word string) bool {
	letters := strings.TrimRight(word, "0123456789")
	return len(word)-len(letters) <= 2 && isSpoken(letters)
}

func isParticle(word string) bool { return len(word) == 2 && !isUpper(word[1]) && has(particles, word) }

func isUpperWord(s string) bool {
	return s != "" && len(s) <= maxLetters && !strings.ContainsFunc(s, func(r rune) bool { return (r < 'A' || r > 'Z') && r != '_' })
}

// isWord reports whether letters, of which the first may be a capital, could be spoken or are a short abbreviation.
func isWord(word string) bool {
	var vowels, rare, hex, run int
	var previous byte
	var crowded bool
	for i := range len(word) {
		c := word[i]
		if i == 0 && isUpper(c) && len(word) > 1 {
			c += 'a' - 'A'
		}
		switch run++; c {
		case 'a', 'e', 'i', 'o', 'u', 'y':
			vowels, run = vowels+1, 0
		case 'j', 'q', 'x', 'z':
			if c != previous {
				rare++
			}
		case 'h':
			// It makes one sound with these, as in healthcheck.
			if strings.IndexByte("cgpst", previous) >= 0 {
				run--
			}
		}
		if !isLower(c) || run > maxConsonants+1 {
			return false
		}
		crowded = crowded || run > maxConsonants
		if previous = c; c <= 'f' {
			hex++
		}
	}
	const short = 7
	switch n := len(word); {
	case crowded:
	case n <= short:
		return n > 0 && rare < 3 && (vowels > 0 || n <= maxConsonants)
	case n <= maxLetters && 5*vowels >= n && rare < 2 && hex < n:
		return true
	}
	return len(word) <= maxCompound && 6*vowels >= len(word) && rare < 3 && hasKnownPart(word)
}

func hasKnownPart(word string) bool {
	for _, part := range parts {
		if strings.Contains(word, part) {
			return true
		}
	}
	return false
}

// isVersion reports whether s is like v1, V2, v2.1 or v1beta2.
func isVersion(s string) bool {
	if s == "" || s[0]|0x20 != 'v' {
		return false
	}
	s, ok := cutNumber(s[1:])
	if !ok || s == "" {
		return ok
	}
	for _, stage := range [...]string{".", "alpha", "beta"} {
		if number, ok := strings.CutPrefix(s, stage); ok {
			rest, _ := cutNumber(number)
			return rest == ""
		}
	}
	return false
}

// cutNumber takes one or two digits off s.
func cutNumber(s string) (rest string, ok bool) {
	rest = strings.TrimLeft(s, "0123456789")
	if n := len(s) - len(rest); n == 1 || n == 2 {
		return rest, true
	}
	return s, false
}
