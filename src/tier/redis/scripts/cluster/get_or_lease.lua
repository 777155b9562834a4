-- KEYS: one cache key's entry.
-- ARGV and the reply are those of standalone/get_or_lease.lua.
local entry, token, length, refused = KEYS[1], ARGV[1], tonumber(ARGV[2]), ARGV[3]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local fields = redis.pcall('HMGET', entry, 'copy', 'copy_ends', 'lease', 'lease_ends', 'unshared')
if fields.err then
  redis.call('DEL', entry) -- Something else has left a key of another type here.
end
local copy, holder, unshared = fields[1], fields[3], fields[5]
local entry_left = redis.call('PTTL', entry)

-- The entry's own expiry caps both deadlines, in case another server's clock set them.
local function left_until(deadline)
  return math.min((tonumber(deadline) or 0) - now, entry_left)
end

local copy_left = left_until(fields[2])
if copy and copy_left > 0 and '!' .. string.sub(copy, 1, 26) ~= refused then
  if #copy > math.max(tonumber(ARGV[4]), tonumber(ARGV[5])) then
    return { -#copy }
  end
  return { { copy, copy_left } }
end

if holder and left_until(fields[4]) > 0 then
  -- A later load of one cache takes over from an earlier one, which must have been detached.
  local cache, number = string.match(token, '^(%x+):(%d+)$')
  local holder_cache, holder_number = string.match(holder, '^(%x+):(%d+)$')
  if holder_cache ~= cache or tonumber(holder_number) > tonumber(number) then
    return { unshared or '' }
  end
end

if type(redis.pcall('HSET', entry, 'lease', token, 'lease_ends', now + length)) == 'table' then
  return { 0 }
end
if entry_left < length then
  redis.call('PEXPIRE', entry, length)
end
return { 1 }
