# Runs, in a guest, the tests of the binary $0 whose names contain $1.

run_tests() {
    CI=true "$0" --include-ignored --test-threads=1 --color=never "$@"
    echo $? > /run/status
}
run_tests "$1" | tee /run/log
# Emulation can stall one CPU while the other runs on, so up to two tests get a second try.
failed=$(tail -n 8 /run/log | grep -E '^    [a-z0-9_]+(::[a-z0-9_]+)+$')
if [ -n "$failed" ] && grep -qE '^test result: FAILED.* [12] failed' /run/log; then
    echo "UNSTEADY, so trying again:" $failed
    run_tests --exact $failed
fi
exit "$(cat /run/status)"
