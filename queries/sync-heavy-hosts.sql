-- The hosts whose block writes are most often waited for: those that a fast write cache would help.
SELECT
    host,
    sum(writes) AS writes,
    round(sum(sync_writes) * 1e0 / sum(writes), 3) AS sync_share,
    round(sum(flushes) * 1e0 / sum(writes), 3) AS flushes_per_write
FROM windows
WHERE layer = 'block'
GROUP BY host
HAVING sum(writes) > 0
ORDER BY 3 DESC, 1
LIMIT 20
