# Shared by the scripts in this folder.
# shellcheck shell=bash disable=SC2034
set -euo pipefail

repo=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/underspan
PATH=$PATH:/usr/sbin:/sbin
# As the binary is shipped. One setting also means that each library is compiled once.
export CGO_ENABLED=${CGO_ENABLED:-0}

golangci_version=v2.15.0
golangci=$cache/golangci-lint-$golangci_version/golangci-lint
# The committed helper for .NET is what this compiler makes.
dotnet_sdk=dotnet=8.0.408
helm_version=4.2.0
helm_home=$cache/helm-$helm_version
rust_version=1.95
PATH=$cache/rust-1/bin:$PATH:$helm_home/bin

# Patterns for `sources`. Tests need no type hints.
python_source=('*.py' ':!test' ':!*/testdata/*')

die() {
	echo "${0##*/}: $*" >&2
	exit 2
}

# Runs that SDK, with no telemetry and no need for ICU.
dotnet() {
	DOTNET_CLI_TELEMETRY_OPTOUT=1 DOTNET_NOLOGO=1 DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1 "$cache/dotnet-8/lib/dotnet/dotnet" "$@"
}

# Prints the comment at the top of the calling script.
usage() {
	sed -n -e '/^# shellcheck/q' -e '2,$s/^# \?//p' "$0" >&2
	exit 2
}

# at_exit FUNCTION calls it however the script ends, and a second Ctrl-C does not cut it short.
at_exit() {
	# shellcheck disable=SC2064 # The name is wanted now.
	trap "trap '' INT TERM; set +e; $1" EXIT
}

# Lists the files of the checkout that match the given patterns, committed or not, from its root.
sources() {
	local file
	git -C "$repo" ls-files --cached --others --exclude-standard -- "$@" | while read -r file; do
		if [ -f "$repo/$file" ]; then echo "$file"; fi
	done
}

# Lists the folders of the Go modules, from the root of the checkout. Test fixtures are left out.
modules() {
	sources go.mod '*/go.mod' ':!*/testdata/*' | xargs dirname
}
