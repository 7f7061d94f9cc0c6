#!/bin/sh
# hook.sh FILE FUNCTION: calls a PHP function of a package in /usr/local/pkg.
# There is nothing to do if the package is not installed, or is too old to have the function.

file=/usr/local/pkg/$1
[ -e "$file" ] || exit 0
exec /usr/local/bin/php -r "require '$file'; is_callable('$2') && $2();"
