package words

// LeastRandom is the fewest characters that Random can tell from a word.
const LeastRandom = 20

// Random reports whether a row of letters, digits, hyphens and underscores looks like base64 of random bytes. One
// whose letters all have the same case does not: that is the form of UUIDs, ULIDs and digests.
func Random(s string) bool {
	var upper, lower bool
	for i := range len(s) {
		upper, lower = upper || isUpper(s[i]), lower || isLower(s[i])
	}
	if len(s) < LeastRandom || !upper || !lower {
		return false
	}
	// The more of it that falls into short or unspeakable pieces, the less it is a name or a title.
	noise := 0
	var end int
	for start := 0; start < len(s); start = end + 1 {
		for end = start; end < len(s) && s[end] != '-' && s[end] != '_'; {
			end++
		}
		noise += noiseIn(s[start:end])
	}
	return 3*noise > len(s)
}

// noiseIn counts the characters of letters and digits that are in no word or number.
func noiseIn(s string) (noise int) {
	var pieces int
	var cases [2]bool
	for s != "" {
		end := 0
		for end < len(s) && isDigit(s[end]) {
			end++
		}
		piece, number := s[:end], end > 0
		if !number {
			for end < len(s) && !isDigit(s[end]) {
				end++
			}
			piece, _ = cutWord(s[:end])
			cases[0], cases[1] = cases[0] || isUpper(piece[0]), cases[1] || isLower(piece[len(piece)-1])
		}
		if number && len(piece) < 4 || !number && !has(terms, piece) && !isParticle(piece) && !isSpoken(piece) {
			noise += len(piece)
		}
		s, pieces = s[len(piece):], pieces+1
	}
	// It is one word, or a part of a UUID.
	if pieces == 1 || !cases[0] || !cases[1] {
		return 0
	}
	return noise
}

// isSpoken is isWord without the abbreviations.
func isSpoken(word string) bool {
	var vowels, rare int
	for i := range len(word) {
		switch word[i] | 0x20 {
		case 'a', 'e', 'i', 'o', 'u', 'y':
			vowels++
		case 'j', 'q', 'x', 'z':
			rare++
		}
	}
	return len(word) >= 3 && vowels > 0 && 4*rare <= len(word) && isWord(word)
}
