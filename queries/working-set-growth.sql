-- The volumes whose working set has grown most: that of the busiest segment of their last day,
-- against that of their first.
WITH daily AS (
    SELECT stream, date, max(working_set_bytes) AS bytes
    FROM streams
    WHERE working_set_bytes IS NOT NULL
    GROUP BY stream, date
)
SELECT
    stream,
    min_by(bytes, date) AS first_bytes,
    max_by(bytes, date) AS last_bytes,
    max_by(bytes, date) - min_by(bytes, date) AS growth_bytes
FROM daily
GROUP BY stream
ORDER BY 4 DESC, 1
LIMIT 20
