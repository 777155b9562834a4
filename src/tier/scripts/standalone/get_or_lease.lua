-- For each cache key:
--   KEYS: its copy, its lease, and its note of an unshared result.
--   ARGV: a request. See `get_or_lease` in commands.rs, and `Lookup` there for the replies.
-- The last of ARGV is the room, in bytes, for the copies whose size was not given.
local room = tonumber(ARGV[#ARGV])
local keys, call, try = KEYS, redis.call, redis.pcall

local function parse(request)
  return string.match(request, '^(%S+) (%d+) (%d+)(.*)$')
end

-- A later load of one cache takes over from an earlier one, which must have been detached.
local function is_free(lease, token)
  local holder = try('GET', lease)
  if type(holder) ~= 'string' or call('PTTL', lease) < 0 then
    return true
  end
  local cache, number = string.match(token, '^(%x+):(%d+)$')
  local holder_cache, holder_number = string.match(holder, '^(%x+):(%d+)$')
  return holder_cache == cache and tonumber(holder_number) <= tonumber(number)
end

local replies = {}
for i = 1, #keys / 3 do
  local key, request = keys[3 * i - 2], ARGV[i]
  local copy = try('GET', key)
  if type(copy) == 'table' then
    copy = '' -- It is not a string, so it counts as bytes that do not decode.
  end
  if copy and string.find(request, '!', 1, true) then
    copy = '!' .. string.sub(copy, 1, 26) ~= select(4, parse(request)) and copy
  end

  if copy and (#copy <= room or #copy <= tonumber((select(3, parse(request))))) then
    room = math.max(room - #copy, 0)
    replies[i] = struct.pack('>c1i8', 'c', call('PTTL', key)) .. copy
  elseif copy then
    replies[i] = -#copy
  else
    local token, length = parse(request)
    if is_free(keys[3 * i - 1], token) then
      replies[i] = try('SET', keys[3 * i - 1], token, 'PX', length).err and 0 or 1
    else
      local unshared = try('GET', keys[3 * i])
      replies[i] = 'b' .. (type(unshared) == 'string' and unshared or '')
    end
  end
end
return replies
