package helpers

import "errors"

// Home returns the first of Homes that only this user can change.
func Home() (string, error) {
	var problems error
	for _, home := range Homes() {
		err := ownDirectory(home)
		if err == nil {
			return home, nil
		}
		problems = errors.Join(problems, err)
	}
	return "", problems
}
