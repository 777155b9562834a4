-- For each cache key:
--   KEYS: its copy, its lease, and its note of an unshared result.
--   ARGV: a lease token, the lease's length in ms, '!' and the header of a copy to pass over (or
--         nothing), and the size of copy that the caller has made room for.
-- The last of ARGV is the room, in bytes, for all the other copies together.
-- The replies are listed at `Lookup` in commands.rs.
local room = tonumber(ARGV[#ARGV])

-- A later load of one cache takes over from an earlier one, which must have been detached.
local function is_free(lease, token)
  local holder = redis.pcall('GET', lease)
  if type(holder) ~= 'string' or redis.call('PTTL', lease) < 0 then
    return true
  end
  local cache, number = string.match(token, '^(%x+):(%d+)$')
  local holder_cache, holder_number = string.match(holder, '^(%x+):(%d+)$')
  return holder_cache == cache and tonumber(holder_number) <= tonumber(number)
end

local replies = {}
for i = 1, #KEYS / 3 do
  local key, lease = KEYS[3 * i - 2], KEYS[3 * i - 1]
  local token, refused = ARGV[4 * i - 3], ARGV[4 * i - 1]
  local copy = redis.pcall('GET', key)
  if type(copy) == 'table' then
    copy = '' -- It is not a string, so it counts as bytes that do not decode.
  end
  if copy and (refused == '' or '!' .. string.sub(copy, 1, 26) ~= refused) then
    if #copy <= room then
      room = room - #copy
      replies[i] = { copy, redis.call('PTTL', key) }
    elseif #copy <= tonumber(ARGV[4 * i]) then
      replies[i] = { copy, redis.call('PTTL', key) }
    else
      replies[i] = -#copy
    end
  elseif is_free(lease, token) then
    replies[i] = redis.pcall('SET', lease, token, 'PX', ARGV[4 * i - 2]).err and 0 or 1
  else
    local unshared = redis.pcall('GET', KEYS[3 * i])
    replies[i] = type(unshared) == 'string' and unshared or ''
  end
end
return replies
