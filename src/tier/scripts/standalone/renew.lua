-- For each cache key:
--   KEYS: its lease.
--   ARGV: a lease token, and the lease's length in ms.
local replies = {}
for i, lease in ipairs(KEYS) do
  local is_held = redis.pcall('GET', lease) == ARGV[2 * i - 1]
  replies[i] = is_held and redis.call('PEXPIRE', lease, ARGV[2 * i]) or 0
end
return replies
