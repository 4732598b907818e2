package batch

import "github.com/gaggle-sched/gaggle/internal/environ"

// beforeSetup notes the exported variables and their values. The login shell inherits the
// factory's environment, so a setup may export a value that a variable has already. In bash
// a trap therefore notes each export command too.
//
// Modules that were loaded in the factory's shell are loaded again. `module load` would
// pass over them, though the login's profile may have taken them off the PATH.
const beforeSetup = `gaggle_exported() { command -p env | command -p sed -n 's/^\([A-Za-z_][A-Za-z0-9_]*\)=.*/\1/p'; }
for gaggle_name in $(gaggle_exported); do eval "gaggle_was_$gaggle_name=x\${$gaggle_name-}"; done
PATH=$PATH:$gaggle_path gaggle_commands= gaggle_names=
if [ "$BASH_VERSION" ]; then
	set -T
	trap 'case $BASH_COMMAND in "export "*) gaggle_commands="$gaggle_commands $BASH_COMMAND ";; esac' DEBUG
fi
[ -z "$LOADEDMODULES" ] || module update >/dev/null 2>&1
set -e
`

// afterSetup tells the pilot which variables the setup has exported.
const afterSetup = `
{ set +x; } 2>/dev/null
[ -z "${BASH_VERSION-}" ] || trap - DEBUG
for gaggle_name in $(gaggle_exported); do
	case $gaggle_commands in
	*" $gaggle_name"[=\ ]*) ;;
	*) if eval "[ \"\${gaggle_was_$gaggle_name-}\" = \"x\${$gaggle_name-}\" ]"; then continue; fi ;;
	esac
	gaggle_names="$gaggle_names $gaggle_name"
done
export ` + environ.SetupVariable + `="$gaggle_names"
`

// afterLogin returns a command that runs a site's setup in a login shell, where commands such as `module` exist, and then the pilot.
func afterLogin(setup, pilot string) string {
	return `gaggle_path=$PATH "$(command -v bash || echo /bin/sh)" -l -c ` + quote(beforeSetup+setup+afterSetup+"exec "+pilot)
}
