-- Breadth-first search of random mazes, with string building and sorting.
local seed = 11
local function random(limit)
  seed = (seed * 1103515245 + 12345) % 2147483648
  return seed // 65536 % limit
end

local function explore(side)
  local open, distance, queue, head = {}, { [1] = 0 }, { 1 }, 1
  for cell = 1, side * side do open[cell] = random(100) < 75 end
  while queue[head] do
    local cell = queue[head]
    head = head + 1
    for _, step in ipairs { 1, -1, side, -side } do
      local next_cell = cell + step
      if open[next_cell] and not distance[next_cell] then
        distance[next_cell] = distance[cell] + 1
        queue[#queue + 1] = next_cell
      end
    end
  end
  local labels = {}
  for index = 1, #queue, 5 do labels[#labels + 1] = string.format("%d:%d", distance[queue[index]], index) end
  table.sort(labels)
  return #table.concat(labels)
end

local total = 0
for _ = 1, tonumber(arg[1] or 60) do total = total + explore(160) end
print(total)
