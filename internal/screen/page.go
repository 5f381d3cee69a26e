// Package screen lays text out for a terminal of a given width, or for a pipe.
package screen

import (
	"bytes"
	"io"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"
)

const (
	// DefaultWidth is that of an output that is not a terminal, or does not know its size.
	DefaultWidth = 120
	// Gap parts two columns.
	Gap = "  "
)

// Style is a parameter of the terminal's "select graphic rendition" sequence.
type Style string

// The styles.
const (
	Plain  Style = ""
	Bold   Style = "1"
	Faint  Style = "2"
	Red    Style = "31"
	Yellow Style = "33"
	Blue   Style = "34"
	Cyan   Style = "36"
)

// Page is text on its way to an output. Whatever it is given must be escaped already.
type Page struct {
	bytes.Buffer
	// Height is 0 if it is not known.
	Width, Height int
	// Terminal is set if the output understands escape sequences.
	Terminal, Colour bool
}

// For returns an empty page with the size that out has now. It reads NO_COLOR and TERM through getenv.
func For(out io.Writer, getenv func(string) string) *Page {
	p := &Page{}
	// File.Fd could make the descriptor blocking, and a traced command shares it.
	if file, ok := out.(syscall.Conn); ok {
		if raw, err := file.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { // A closed file is no terminal.
				p.Width, p.Height, err = term.GetSize(int(fd))
				p.Terminal = err == nil && getenv("TERM") != "dumb"
			})
		}
	}
	if p.Width <= 0 {
		p.Width = DefaultWidth
	}
	p.Colour = p.Terminal && getenv("NO_COLOR") == ""
	return p
}

// Paint adds text.
func (p *Page) Paint(style Style, s string) {
	if p.Colour && style != Plain && s != "" {
		s = "\x1b[" + string(style) + "m" + s + "\x1b[0m"
	}
	p.WriteString(s)
}

// Column adds a gap, and text.
func (p *Page) Column(style Style, s string) {
	p.WriteString(Gap)
	p.Paint(style, s)
}

// Paragraph adds lines, broken between words. Those after the first are indented.
func (p *Page) Paragraph(style Style, s string) {
	line := ""
	for i, word := range strings.Split(s, " ") {
		switch {
		case i == 0:
			line = word
		case Cells(line)+1+Cells(word) <= p.Width:
			line += " " + word
		default:
			p.Line(style, line)
			line = Gap + word
		}
	}
	p.Line(style, line)
}

// Line adds one, cut to the width.
func (p *Page) Line(style Style, s string) {
	p.Paint(style, strings.TrimRight(Fit(s, max(p.Width, 1)), " "))
	p.WriteByte('\n')
}

// Duration gives a time in at most 8 cells, up to a hundred hours.
func Duration(d time.Duration) string {
	switch {
	case d < time.Millisecond:
		return strconv.FormatInt(d.Microseconds(), 10) + "µs"
	case d < time.Second:
		return strconv.FormatFloat(d.Seconds()*1000, 'f', 1, 64) + "ms"
	case d < time.Minute:
		return strconv.FormatFloat(d.Seconds(), 'f', 2, 64) + "s"
	case d < 10*time.Hour:
		return d.Round(time.Second).String()
	default:
		return strings.TrimSuffix(d.Round(time.Minute).String(), "0s")
	}
}

// Count gives a number with its noun, as in "2 spans".
func Count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}
