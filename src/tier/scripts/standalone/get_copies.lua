-- KEYS: copies.
-- ARGV: the room for them, in bytes.
-- Replies with one list. It has what get_or_lease.lua gives for a copy, or 0 where there is no copy
-- or no room.
local room, replies = tonumber(ARGV[1]), {}
local call, try, pack = redis.call, redis.pcall, struct.pack
for i, key in ipairs(KEYS) do
  local copy = try('GET', key)
  if type(copy) == 'string' and #copy <= room then
    room = room - #copy
    replies[i] = pack('>c1i8', 'c', call('PTTL', key)) .. copy
  else
    replies[i] = 0
  end
end
return { replies }
