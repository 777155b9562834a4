-- KEYS: one cache key's entry.
-- ARGV and the reply are those of standalone/get_or_lease.lua.
local entry = KEYS[1]
local token, length, size, refused = string.match(ARGV[1], '^(%S+) (%d+) (%d+)(.*)$')

local fields = redis.pcall('HMGET', entry, 'copy', 'lease', 'unshared')
if fields.err then
  redis.call('DEL', entry) -- Something else has left a key of another type here.
end
local copy, holder, unshared = fields[1], fields[2], fields[3]
local entry_left = redis.call('PTTL', entry)

local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- The entry's own expiry caps a deadline, in case another server's clock set it.
local function left_until(field)
  local deadline = tonumber(redis.call('HMGET', entry, field)[1]) or 0
  return math.min(deadline - now(), entry_left)
end

if copy and (refused == '' or '!' .. string.sub(copy, 1, 26) ~= refused) then
  -- An entry that holds nothing but a copy expires with it.
  local left = (holder or unshared) and left_until('copy_ends') or entry_left
  if left > 0 and #copy > tonumber(ARGV[2]) and #copy > tonumber(size) then
    return { -#copy }
  elseif left > 0 then
    return { struct.pack('>c1i8', 'c', left) .. copy }
  end
end

if holder and left_until('lease_ends') > 0 then
  -- A later load of one cache takes over from an earlier one, which must have been detached.
  local cache, number = string.match(token, '^(%x+):(%d+)$')
  local holder_cache, holder_number = string.match(holder, '^(%x+):(%d+)$')
  if holder_cache ~= cache or tonumber(holder_number) > tonumber(number) then
    return { 'b' .. (unshared or '') }
  end
end

if type(redis.pcall('HSET', entry, 'lease', token, 'lease_ends', now() + length)) == 'table' then
  return { 0 }
end
if entry_left < tonumber(length) then
  redis.call('PEXPIRE', entry, length)
end
return { 1 }
