-- KEYS: a copy and its lease, for each key.
-- ARGV: the lease token, the lease's length in ms, and for each key either nothing or
--       '!' and the header of a copy to pass over.
-- For each key, returns {copy, ms left}, or 1 if it is now leased to the token, or 0.
local token, length = ARGV[1], ARGV[2]
local cache, number = string.match(token, '^(%x+):(%d+)$')

local function is_free(lease)
  local holder = redis.pcall('GET', lease)
  if type(holder) ~= 'string' or redis.call('PTTL', lease) < 0 then
    return true
  end
  local holder_cache, holder_number = string.match(holder, '^(%x+):(%d+)$')
  return holder_cache == cache and tonumber(holder_number) <= tonumber(number)
end

local replies = {}
for i = 1, #KEYS / 2 do
  local key, lease = KEYS[2 * i - 1], KEYS[2 * i]
  local copy = redis.pcall('GET', key)
  if type(copy) == 'table' then
    copy = '' -- Not a string, so it counts as bytes that do not decode.
  end
  if copy and '!' .. string.sub(copy, 1, 26) ~= ARGV[i + 2] then
    replies[i] = { copy, redis.call('PTTL', key) }
  elseif is_free(lease) then
    redis.call('SET', lease, token, 'PX', length)
    replies[i] = 1
  else
    replies[i] = 0
  end
end
return replies
