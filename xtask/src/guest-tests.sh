# Runs, in a guest, the tests of the binary $0 whose names contain $1.

run_tests() {
    CI=true "$0" --include-ignored --test-threads=1 --color=never "$@"
    echo $? > /run/status
}
run_tests "$1" | tee /run/log
# Emulation can stall one CPU while the other runs on. So a test that holds times against each other
# gets a second try, if its name says so. Any other failure stands, since it may be a race in a probe.
failed=$(sed -n '/^failures:/,$p' /run/log | tr -d '\r' | grep -E '^    [a-z0-9_]+(::[a-z0-9_]+)+$' | sort -u)
if [ -n "$failed" ] && ! echo "$failed" | grep -qv '::timing_sensitive_'; then
    echo "UNSTEADY, so trying again:" $failed
    run_tests --exact $failed
fi
exit "$(cat /run/status)"
