package config

import (
	"regexp"
	"strings"
)

// userInfo reaches to the last @, as a password may have any character.
var userInfo = regexp.MustCompile(`^(\w+://)?.*@`)

// ExportVariable returns the Setting of a variable that says where spans or metrics go, without what may be secret.
func ExportVariable(name, value string) Setting {
	query := strings.IndexAny(value, "?#")
	switch isEndpoint := strings.HasSuffix(name, "_ENDPOINT"); {
	case strings.HasSuffix(name, "_HEADERS"), isEndpoint && query >= 0 && strings.Contains(value[query:], "@"):
		value = hidden
	case isEndpoint:
		if query >= 0 {
			value = value[:query+1] + hidden
		}
		value = userInfo.ReplaceAllString(value, "${1}"+hidden+"@")
	}
	return Setting{name, []string{value}, FromVariable}
}
