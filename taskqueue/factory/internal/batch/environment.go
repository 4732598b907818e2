package batch

// completeEnvironment starts each script with the PATH and HOME that a batch system may leave
// out. HTCondor sets no PATH. A shell then makes one up, but does not export it. Others set
// one without /usr/local/bin, where programs such as Apptainer go when built from source.
const completeEnvironment = `for gaggle_dir in /usr/local/bin /usr/bin /bin; do
	case :$PATH: in *:$gaggle_dir:*) ;; *) PATH=${PATH:+$PATH:}$gaggle_dir ;; esac
done
[ "$HOME" ] || HOME=$(getent passwd "$(id -u)" 2>/dev/null | cut -d: -f6)
export PATH HOME="${HOME:-$PWD}"
`
