-- KEYS: one cache key's entry.
-- ARGV: a lease token, and the lease's length in ms.
local entry, token, length = KEYS[1], ARGV[1], tonumber(ARGV[2])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local fields = redis.pcall('HMGET', entry, 'lease', 'lease_ends')
if fields[1] ~= token or (tonumber(fields[2]) or 0) <= now then
  return { 0 }
end
-- A full Redis lets a script store only once it has written, so the expiry goes first.
redis.call('PEXPIRE', entry, math.max(length, redis.call('PTTL', entry)))
redis.call('HSET', entry, 'lease_ends', now + length)
return { 1 }
