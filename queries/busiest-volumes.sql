-- The block devices with the most requests, with their peak and their worst window's tail latency.
SELECT
    stream,
    sum(requests) AS requests,
    sum(read_bytes + write_bytes) AS bytes,
    -- A sliver at a segment's end would give a rate that means nothing.
    round(max(CASE WHEN duration_ns >= 1e9 THEN requests * 1e9 / duration_ns END)) AS peak_iops,
    max(read_p99_ns) AS worst_read_p99_ns,
    sum(lost) AS lost
FROM windows
WHERE layer = 'block'
GROUP BY stream
ORDER BY 2 DESC, 1
LIMIT 20
