# Sourced by the other scripts: install Debian or Ubuntu packages that are missing, without the noise.

as_root() {
    if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

# Runs a command with its output in a log, and shows the end of that if it fails.
quietly() {
    local log status=0
    log=$(mktemp "${TMPDIR:-/tmp}/mfpetsc-setup-XXXXXX.log")
    "$@" >"$log" 2>&1 || status=$?
    if [ $status -eq 0 ]; then
        rm -f "$log"
    else
        tail -n 30 "$log" >&2
        echo "That failed. The whole log is in $log" >&2
    fi
    return $status
}

update_once() {
    [ -n "${is_updated:-}" ] || quietly as_root apt-get update || return
    is_updated=1
}

install_missing() {
    local package missing=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ "${#missing[@]}" -eq 0 ] && return 0
    echo "Installing with apt-get: ${missing[*]}"
    update_once &&
        quietly as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}
