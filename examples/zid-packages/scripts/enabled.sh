#!/bin/sh
# Says whether a program in /usr/local/sbin is installed, and switched on by the administrator.
#
#   enabled.sh PROGRAM xml PATH        an element of config.xml below installedpackages; PATH is a regular expression
#   enabled.sh PROGRAM json FILE KEY   a top-level key of a JSON file
#   enabled.sh PROGRAM rc VARIABLE     a variable of rc.conf or rc.conf.local
#
# Exits with 0 for yes and 1 for no. If the settings cannot be read, as while they are being written, it exits with 2,
# and the watchdog leaves the service as it is.

# Settings may hold bytes that are not valid in the locale's encoding.
export LC_ALL=C

# Prints the text of the first element that matches and has no children.
from_xml() {
  awk -v wanted="^/pfsense/installedpackages/($1)\$" '
    BEGIN { RS = "<" }
    NR == 1 { next }
    !closer && /^!--/ { closer = "-->" }
    !closer && sub(/^!\[CDATA\[/, "") { closer = "]]>" }
    closer {
      end = index($0, closer)
      if (closer == "]]>") text = text (end ? substr($0, 1, end - 1) : $0)
      if (end) closer = ""
      next
    }
    /^[?!]/ { next }
    !/^\// {
      match($0, /^[^ \t\r\n\/>]*/)
      path = path "/" substr($0, 1, RLENGTH)
      text = substr($0, index($0, ">") + 1)
      is_leaf = 1
    }
    /^\// || /^[^>]*\/>/ {
      if (is_leaf && !found && path ~ wanted) { found = 1; print text }
      if (path == "/pfsense" && index($0, ">")) complete = 1
      sub(/\/[^\/]*$/, "", path)
      is_leaf = 0
    }
    END { exit !complete }
  ' /conf/config.xml
}

from_json() {
  [ -e "$1" ] || return 0
  awk -v key="\"$2\"" '
    { gsub(/\\./, ""); text = text $0 }
    END {
      while (match(text, /"[^"]*"|[][{}]|[a-z]+/)) {
        token = substr(text, RSTART, RLENGTH)
        text = substr(text, RSTART + RLENGTH)
        if (token == "{" || token == "[") depth++
        else if (token == "}" || token == "]") depth--
        else if (depth == 1 && previous == key && token ~ /^[a-z]/) value = token
        previous = token
      }
      print value
      exit !(token == "}" && depth == 0)
    }
  ' "$1"
}

# The last assignment wins, as it does when rc reads these files.
from_rc() {
  awk -v name="$1" '
    sub("^[ \t]*" name "=", "") { sub(/[ \t]#.*/, ""); gsub(/["\047]/, ""); value = $0 }
    END { print value }
  ' /dev/null $(ls /etc/rc.conf /etc/rc.conf.local 2>/dev/null)
}

[ -e "/usr/local/sbin/$1" ] || exit 1
value=$("from_$2" "$3" "$4") || exit 2
case $(printf %s "$value" | tr -d ' \t\r\n' | tr A-Z a-z) in
  on | yes | true | 1) exit 0 ;;
  *) exit 1 ;;
esac
