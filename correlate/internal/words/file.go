package words

import "strings"

// FileKind is what the extension of a file's name suggests.
type FileKind uint8

// The kinds.
const (
	NoFile FileKind = iota
	// Script is a program that the server runs.
	Script
	// Data is as often made for the request as read from a disk.
	Data
	// Note is plain text.
	Note
	// Asset is a page, a part of one, or a download.
	Asset
)

var extensions = func() map[string]FileKind {
	all := map[string]FileKind{}
	for kind, list := range map[FileKind]string{
		Script: "action ashx asmx asp aspx cfm cgi do jsf jsp php svc",
		Data:   "atom csv geojson ics json jsonl pdf rss xlsx xml yaml yml",
		Note:   "md rst txt",
		Asset: `7z aac apk avi avif bin bmp br bz2 cjs css deb dmg doc docx eot exe flac gif glb gz heic htm html ico iso jar jpeg jpg
			js jsx less m3u8 m4a m4s map min mjs mkv mov mp3 mp4 mpd ogg otf png ppt pptx rar rpm scss svg svgz swf tar tgz tif tiff
			ts tsx ttf vtt vue wasm wav webm webmanifest webp whl woff woff2 xls xz zip zst`,
	} {
		for extension := range strings.FieldsSeq(list) {
			all[extension] = kind
		}
	}
	return all
}()

// File takes the known extensions off a name, and returns the kind of the last.
func File(name string) (stem string, kind FileKind) {
	for {
		dot := strings.LastIndexByte(name, '.')
		if dot < 1 {
			return name, kind
		}
		found, known := find(extensions, name[dot+1:])
		if !known {
			return name, kind
		}
		if name = name[:dot]; kind == NoFile {
			kind = found
		}
	}
}

// Suffix returns what a route would keep at the end of a segment: an extension, or a verb as in /jobs/7:cancel.
func Suffix(segment string) string {
	at := strings.LastIndexAny(segment, ".:")
	if at < 1 {
		return ""
	}
	if end := segment[at+1:]; segment[at] == '.' && has(extensions, end) ||
		segment[at] == ':' && len(end) <= maxCompound && StartsWithVerb(end) && isName(end, false) {
		return segment[at:]
	}
	return ""
}
