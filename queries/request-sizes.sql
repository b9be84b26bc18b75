-- The commonest sizes of block reads and writes, from the matrices.
SELECT op, size_low AS bytes, sum(requests) AS requests
FROM cells
WHERE layer = 'block' AND op IN ('read', 'write')
GROUP BY op, size_low
ORDER BY 3 DESC, 1, 2
LIMIT 20
