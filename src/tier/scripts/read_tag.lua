-- KEYS: tags' marks.
-- Replies {mark, ms left} for each, or 0 for a tag that has none.
local replies = {}
for i, key in ipairs(KEYS) do
  local mark = redis.pcall('GET', key)
  replies[i] = mark and { type(mark) == 'string' and mark or '', redis.call('PTTL', key) } or 0
end
return replies
