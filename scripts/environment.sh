# Sourced by the scripts beside it, which set $root to the checkout.

# Create or refresh .venv with the given extras, unless its stamp says that it is up to date.
ensure_environment() {
    python="$root/.venv/bin/python"
    stamp="$root/.venv/jaxepi-$1.stamp"
    wanted=$(printf '%s\n' "$root"; cat "$root/pyproject.toml")
    # The extra "dev" holds the others.
    for found in "$stamp" "$root/.venv/jaxepi-dev.stamp"; do
        if [ -x "$python" ] && [ -f "$found" ] && [ "$(cat "$found")" = "$wanted" ]; then
            return
        fi
    done
    for candidate in python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            "$candidate" "$root/scripts/make_environment.py" "$root" "$stamp" "$1" >&2 </dev/null
            return
        fi
    done
    echo "jaxepi needs Python 3.11 or later, as python3 on the PATH." >&2
    exit 1
}
