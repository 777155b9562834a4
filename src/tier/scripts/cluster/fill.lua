-- KEYS: one cache key's entry.
-- ARGV and the reply are those of standalone/fill.lua.
local entry, token, copy = KEYS[1], ARGV[1], ARGV[2]
local life, note_life = tonumber(ARGV[3]), tonumber(ARGV[4])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local fields = redis.pcall('HMGET', entry, 'lease', 'lease_ends', 'copy_ends')
if fields[1] ~= token or (tonumber(fields[2]) or 0) <= now then
  return { 1 }
end

local reply, copy_left = 1, (tonumber(fields[3]) or 0) - now
if copy ~= '' then
  if type(redis.pcall('HSET', entry, 'copy', copy, 'copy_ends', now + life)) == 'table' then
    reply = 0
  else
    copy_left = life
  end
end

-- The entry is deleted last or not at all. While its slot migrates, a script may not use a key
-- that it has deleted.
local entry_life = math.max(copy_left, note_life)
if entry_life <= 0 then
  redis.call('DEL', entry)
  return { reply }
end
redis.call('HDEL', entry, 'lease')
if note_life > 0 then
  redis.pcall('HSET', entry, 'unshared', token)
end
redis.call('PEXPIRE', entry, entry_life)
redis.call('HDEL', entry, 'lease_ends')
return { reply }
